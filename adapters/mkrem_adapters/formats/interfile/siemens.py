"""Sinogram geometry in Siemens' dialect, which gives the scanner by its model number."""

from dataclasses import replace

from mkrem_adapters.formats.interfile.arrangement import Arrangement, outwards
from mkrem_adapters.formats.interfile.header import Header
from mkrem_adapters.formats.interfile.stir import is_arc_corrected, timing_in_mm
from mkrem_adapters.formats.limits import require_within_limits
from mkrem_adapters.formats.scanners import Model, find_model
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_LABELS = (
    ("bin", "x", "sinogram projections"),
    ("projection", "sinogram views"),
    ("plane", "number of sinograms"),
    ("TOF bin",),
)


def read_arrangement(header: Header) -> Arrangement:
    if header.text("number of normalization components"):
        raise InputError(
            "it holds Siemens' normalisation components, which are no sinogram. Give it as --norm."
        )
    dimensions = header.integer("number of dimensions")
    if dimensions not in (3, 4):
        raise header.bad("number of dimensions", 1, "3, or 4 with time of flight")
    for axis, labels in enumerate(_LABELS[:dimensions], 1):
        if header.word("matrix axis label", axis) not in (label.replace(" ", "").lower() for label in labels):
            raise header.bad("matrix axis label", axis, f"'{labels[0]}': other orders are not supported")
    model = _model(header)
    layout = _read_span(header, bins=header.integer("matrix size", 1), views=header.integer("matrix size", 2))
    if is_arc_corrected(header):
        layout = replace(
            layout, arc_bin_size=header.positive("scale factor (mm/pixel)") or model.arc_bin_size
        )
    timing_bins = header.integer("number of TOF time bins", default=1)
    if dimensions == 4:
        timing_bins = header.integer("matrix size", 4)
    arrangement = _arrangement(layout, model, timing_bins)
    planes = [layout.segments[index].planes for index in arrangement.segments]
    if header.integers("segment table") not in ([], planes):
        raise header.bad("segment table", 1, "the one that follows from the span and maximum ring difference")
    if header.integer("matrix size", 3) not in (layout.planes, layout.planes * timing_bins):
        raise header.bad("matrix size", 3, f"{layout.planes}, the planes of this span and ring difference")
    return arrangement


def read_listmode_arrangement(header: Header) -> Arrangement:
    """The sinogram that a PETLINK file's addresses count through. Its segment table may be stale, so it is not read."""
    bits = header.integer("LM event and tag words format (bits)", default=32)
    if bits != 32:
        raise InputError(
            f"{bits}-bit PETLINK is not supported, only 32-bit. Convert it with the vendor's e7 tools, or to PETSIRD."
        )
    if header.word("compression") == "on":
        raise InputError(
            "Siemens' compression is not supported. Uncompress the file with the vendor's e7 tools."
        )
    if header.word("horizontal bed translation") == "continuous":
        raise InputError("continuous bed motion is not supported. Use a scan with the bed at rest.")
    bins, views = header.integer("number of projections"), header.integer("number of views")
    timing_bins = header.integer("number of TOF time bins", default=1)
    return _arrangement(_read_span(header, bins=bins, views=views), _model(header), timing_bins)


def read_norm_arrangement(header: Header, *, bins: int) -> Arrangement:
    """The sinogram whose planes a normalisation's axial factors count through."""
    model = _model(header)
    return _arrangement(_read_span(header, bins=bins, views=model.detectors_per_ring // 2), model, 1)


def _arrangement(layout: SinogramLayout, model: Model, timing_bins: int) -> Arrangement:
    """Siemens stores segments and timing bins from the middle outwards, and plane by plane."""
    if timing_bins > 1:
        if model.timing is None or timing_bins % 2 == 0 or model.timing.bins % timing_bins:
            raise InputError(
                f"the {model.names[0]} cannot have {timing_bins} timing bins. Correct the header."
            )
        width = model.timing.bin_width * model.timing.bins / timing_bins
        layout = replace(layout, tof=timing_in_mm(timing_bins, width, model.timing.resolution))
    segments = outwards(len(layout.segments), -1)
    return Arrangement(require_within_limits(layout), outwards(timing_bins, +1), segments, by_view=False)


def _read_span(header: Header, *, bins: int, views: int) -> SinogramLayout:
    """The layout without timing that the axial compression and the maximum ring difference give."""
    scanner = _model(header).scanner()
    if header.integer("number of rings", default=scanner.rings) != scanner.rings:
        raise header.bad("number of rings", 1, f"{scanner.rings} for the {scanner.name}")
    largest = header.integer("maximum ring difference", least=0)
    if largest >= scanner.rings:
        raise header.bad("maximum ring difference", 1, f"below the {scanner.rings} rings")
    span = header.integer("axial compression")
    layout = SinogramLayout.from_span(scanner, bins=bins, views=views, span=span, max_ring_difference=largest)
    return require_within_limits(layout)


def read_data_types(header: Header) -> list[str]:
    """What each data set in the file holds, such as 'prompts' and 'randoms'."""
    if header.integer("total number of data sets", default=1) > 1:
        raise InputError(
            "Siemens files with several beds, gates or frames ('total number of data sets') are not supported. "
            "Export each to a file of its own."
        )
    count = header.integer("number of scan data types", default=1)
    if count > 8:
        raise header.bad("number of scan data types", 1, "at most 8")
    return [header.word("scan data type description", number) for number in range(1, count + 1)]


def read_rescaling(header: Header) -> tuple[float, float]:
    """The slope and the intercept that turn stored numbers into values."""
    return header.number("image slope") or 1.0, header.number("image intercept") or 0.0


def _model(header: Header) -> Model:
    model = find_model(header.value("originating system"))
    if model is None:
        raise header.bad("originating system", 1, "a scanner that mkrem knows, such as 2008 for the mMR")
    return model
