"""Writing a volume as a folder of classic DICOM slices, with the patient and study of a source series."""

import copy
import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydicom import Dataset, config, uid
from pydicom.dataset import FileMetaDataset
from pydicom.errors import InvalidDicomError
from pydicom.filereader import read_file_meta_info
from pydicom.valuerep import validate_value

from mkrem_adapters.data import (
    AIR,
    DICOM_UNITS,
    ENTRY_CODES,
    RAS_TO_LPS,
    SIDE_CODES,
    Patient,
    Volume,
    becquerels_per_ml,
    unit_name,
    without_nan,
)
from mkrem_adapters.formats.decay import (
    DAY,
    HOUR,
    MOST_HALF_LIVES,
    Moment,
    decay_factor,
    find_nuclide,
    frame_at,
    scaled,
    time_zero,
)
from mkrem_adapters.formats.dicom import files
from mkrem_adapters.formats.dicom.exam import (
    METHOD_NAMES,
    PHILIPS_TO_ACTIVITY,
    PHILIPS_TO_SUV,
    injection_time,
    read_tracer,
    with_own_header,
    with_source,
)
from mkrem_adapters.formats.dicom.files import code, decimal, lenient, number, parts, text, tracer_of
from mkrem_adapters.formats.output import staged_folder
from mkrem_adapters.formats.suv import is_suv
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

PLACEHOLDER_DATE = date(1900, 1, 1)  # a PET series must have a date
_UNIT_CODES = {name.lower(): code for code, name in DICOM_UNITS.items() if name}
_RARE_UNITS = ("PCNT", "MGMINML", "UMOLMINML", "MLMING", "MLG", "UMOLML", "MLMINML", "MLML", "STDDEV")
IMPLEMENTATION = uid.UID("2.25.201457830512986473920174650913827465011")  # marks the files that we wrote
STORAGE_CLASSES = {
    "PT": uid.PositronEmissionTomographyImageStorage,
    "MR": uid.MRImageStorage,
    "CT": uid.CTImageStorage,
}
NOTICE = "Derived research image, not for diagnosis"
# Attributes that must be present, if only empty; and those that are kept where the source has them.
REQUIRED = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
)
OPTIONAL = (
    "IssuerOfPatientID",
    "PatientAge",
    "PatientSize",
    "PatientWeight",
    "StudyDescription",
    "PatientIdentityRemoved",
    "DeidentificationMethod",
    "DeidentificationMethodCodeSequence",
)
MOST_IMAGES = 2**16 - 1  # a PET image's index has 16 bits
SLOPE_SPREAD = 2.5e-7  # dcm2niix takes slopes that lie closer than this as equal, and scales slices wrongly


def write_dicom(volume: Volume, path: Path, *, source: Volume | None = None) -> None:
    """Write a PET series, unless `volume` says that it is MR or CT."""
    modality = volume.modality or ("CT" if volume.outside == AIR else "PT")
    if modality not in STORAGE_CLASSES:
        raise InputError(f"{path}: DICOM is written for PET, MR and CT, not for {modality}. Write NIfTI.")
    if volume.modality is None:
        log.info("%s: the image does not state its modality, and is written as %s.", path, modality)
    if source is None or source.dicom_header is None:
        source = volume
    missing = np.count_nonzero(np.isnan(volume.data))
    volume = without_nan(volume, f"{path}: DICOM needs finite values, but the image")
    if missing:
        log.warning("%s: DICOM cannot hold NaN, so %d voxels become %g.", path, missing, volume.outside)
    volume = with_source(with_own_header(volume), with_own_header(source))
    if modality == "PT":
        volume = in_dicom_terms(volume, path)
    data, affine = _as_slices(volume, path, axial=modality == "PT")
    if len(data) * data.shape[1] > MOST_IMAGES:
        raise InputError(
            f"{path}: a series holds at most {MOST_IMAGES:,} slices over all frames. Write NIfTI."
        )
    if len({volume.frame_of_reference, source.frame_of_reference} - {None}) > 1:
        log.warning(
            "%s: the image takes the frame of reference of another series, but is not moved. "
            "A viewer fuses the two rightly only if they are aligned already.",
            path,
        )
    with lenient(), staged_folder(path) as folder:
        header = series_header(volume, source, modality, path)
        _set_grid(header, data, affine)
        slopes = _slopes(data, each_slice=modality == "PT")
        for time, frame in enumerate(data):
            for height, plane in enumerate(frame):
                index = time * len(frame) + height + 1
                if modality == "PT":
                    middle = [(plane.shape[1] - 1) / 2, (plane.shape[0] - 1) / 2, height, 1]
                    set_slice_time(header, volume, time, affine[2] @ middle)
                else:
                    header.AcquisitionNumber = time + 1
                _set_slice(header, index, affine[:3] @ [0, 0, height, 1], plane, slopes[time, height])
                header.save_as(folder / f"{modality}{index:05}.dcm", enforce_file_format=True)


def check_replaceable(folder: Path) -> None:
    """Raise unless `folder` is absent, empty, or holds only a series that mkrem wrote."""
    for entry in sorted(folder.iterdir()) if folder.is_dir() else ():
        if not (entry.is_file() and _is_ours(entry)):
            raise InputError(f"{folder}: this folder is not empty: it holds {entry.name}. Name a new folder.")


def _is_ours(path: Path) -> bool:
    try:
        with lenient():
            return bool(read_file_meta_info(path).get("ImplementationClassUID") == IMPLEMENTATION)
    except (InvalidDicomError, OSError, ValueError, EOFError):
        return False


def in_dicom_terms(volume: Volume, path: Path) -> Volume:
    """DICOM knows no kBq/ml, and corrects decay only to the scan's start or the injection. SUV stays the same."""
    factor, reference, timing = becquerels_per_ml(volume.units), volume.decay_reference, volume.timing
    if factor and factor != 1:
        log.info("%s: the values are turned from %s into Bq/ml.", path, volume.units)
        volume = replace(volume, data=scaled(volume.data, np.array(factor)), units="Bq/ml")
    if volume.decay_correction:
        return volume
    if reference is None:
        if volume.is_decay_corrected or (factor and volume.tracer.dose):
            refuse_unless_forced(
                "%s: DICOM cannot say that the decay correction is unknown, and says %s, so an SUV from it may be "
                "wrong. State ImageDecayCorrectionTime in the sidecar, or write NIfTI.",
                *(path, "START" if volume.is_decay_corrected else "NONE"),
            )
        return volume
    volume = replace(volume, decay_correction="START")
    if is_suv(volume):
        return volume
    half_lives = (reference - timing.scan_start) / volume.half_life if volume.half_life else np.inf
    if volume.scaling.to_suv or abs(half_lives) > MOST_HALF_LIVES:
        log.warning(
            "%s: decay is corrected to another time than the scan's start, which becomes the series time.",
            path,
        )
        return replace(volume, timing=replace(timing, scan_start=reference))
    log.info(
        "%s: decay is corrected to the scan's start, which scales the values by %.6g.", path, 2**half_lives
    )
    return replace(volume, data=scaled(volume.data, np.array(2**half_lives)))


def add_pet(header: Dataset, volume: Volume, acquisition: Dataset, path: Path) -> None:
    """`acquisition` is a header of the same scan, or empty."""
    kind = "DYNAMIC" if volume.data.ndim == 4 else "WHOLE BODY" if volume.timing.beds else "STATIC"
    header.ImageType = ["DERIVED", "PRIMARY"]
    header.SeriesType = ["GATED" if volume.gates else kind, "IMAGE"]
    header.CountsSource = "EMISSION"
    header.CollimatorType = text(acquisition, "CollimatorType") or None
    header.DecayCorrection = volume.decay_correction or ("START" if volume.is_decay_corrected else "NONE")
    header.CorrectedImage = ["DECY"] * (header.DecayCorrection != "NONE") + list(volume.corrections or ())
    for key, keyword in METHOD_NAMES.items():
        if method := volume.bids_fields.get(key):
            setattr(header, keyword, _short(str(method)))
    _add_units(header, volume, acquisition, path)

    timing = volume.timing
    header.SeriesDate, header.SeriesTime = date_and_time(_moment(volume, timing.scan_start))
    facts = {
        files.CLOCK: timing.clock,
        files.DECAY: volume.decay_correction,
        files.CORRECTIONS: volume.corrections,
    }
    files.mark(header, scan_start=timing.scan_start, unknown=[name for name in facts if facts[name] is None])
    tracer = _tracer_item(volume, acquisition)
    header.RadiopharmaceuticalInformationSequence = [tracer] if len(tracer) else []
    if volume.gates:
        header.BeatRejectionFlag = None

    # A PET image gives the patient's position in codes, and may not have PatientPosition beside them.
    header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [], []
    position = volume.patient_position or ""
    if position[:2] in ENTRY_CODES and position[2:] in SIDE_CODES:
        lying, end = code("102538003", "recumbent"), code(*ENTRY_CODES[position[:2]])
        lying.PatientOrientationModifierCodeSequence = [code(*SIDE_CODES[position[2:]])]
        header.PatientOrientationCodeSequence, header.PatientGantryRelationshipCodeSequence = [lying], [end]


def set_slice_time(header: Dataset, volume: Volume, index: int, height: float) -> None:
    """For the slice of frame `index` at `height` mm along S."""
    frame = frame_at(volume, index, height) if volume.frames else None
    middle = 1000 * (frame.start + frame.duration / 2 - volume.timing.scan_start) if frame else index
    header.FrameReferenceTime = decimal(round(middle, 3))
    header.ActualFrameDuration = round(1000 * frame.duration) if frame else None
    date, header.AcquisitionTime = date_and_time(_moment(volume, frame.start)) if frame else (None, None)
    header.AcquisitionDate = date if volume.timing.date else None
    if header.DecayCorrection != "NONE":
        reference, half_life = volume.decay_reference, volume.half_life
        factor = (
            decay_factor(frame, reference, half_life) if frame and half_life and reference is not None else 1
        )
        header.DecayFactor = decimal(factor)
    if volume.gates:
        gate = volume.gates[index]
        header.TriggerTime = decimal(round(1000 * gate.delay, 3))
        header.FrameTime = decimal(round(1000 * (gate.duration or 0), 3))


def _add_units(header: Dataset, volume: Volume, acquisition: Dataset, path: Path) -> None:
    unit, scaling = unit_name(volume.units or "") or "", volume.scaling
    is_code = unit in _RARE_UNITS or unit == text(acquisition, "Units") != ""
    header.Units = _UNIT_CODES.get(unit.lower()) or (unit if is_code else "NONE")
    if unit and header.Units == "NONE":
        log.warning("%s: DICOM cannot hold the unit %r, so the series has none.", path, unit[:40])
    if is_suv(volume) and (kind := scaling.suv_type or ("BSA" if header.Units == "CM2ML" else None)):
        header.SUVType = re.sub(r"[^A-Z0-9]", "", kind)[:16]
    for tag, factor in ((PHILIPS_TO_SUV, scaling.to_suv), (PHILIPS_TO_ACTIVITY, scaling.to_activity)):
        if factor and header.Units == "CNTS":
            block = header.private_block(tag >> 16, "Philips PET Private Group", create=True)
            block.add_new(tag & 0xFF, "DS", decimal(factor))


def _tracer_item(volume: Volume, acquisition: Dataset) -> Dataset:
    """The scan's own item, with its codes and route, as far as `volume` does not say otherwise."""
    item, own, tracer, timing = tracer_of(acquisition), read_tracer(acquisition), volume.tracer, volume.timing
    injected = None if timing.injection is None else _moment(volume, timing.injection)
    before = injection_time(acquisition)
    stale = [f"Radiopharmaceutical{each}" for each in ("AgentNumber", "StartTime", "StartDateTime")]
    if not (injected and before and abs(injected.clock - before.clock) < 1):
        stale += ["RadiopharmaceuticalStopTime", "RadiopharmaceuticalStopDateTime"]
    if tracer.name != own.name:
        stale += ["Radiopharmaceutical", "RadiopharmaceuticalCodeSequence"]
    if tracer.radionuclide != own.radionuclide:
        stale += ["RadionuclideCodeSequence", "RadionuclidePositronFraction"]
    for keyword in stale:
        item.pop(keyword, None)
    if tracer.name and "Radiopharmaceutical" not in item:
        item.Radiopharmaceutical = _short(tracer.name)
    if tracer.radionuclide and "RadionuclideCodeSequence" not in item:
        nuclide, name = find_nuclide(tracer.radionuclide), _short(tracer.radionuclide)
        known = nuclide and code(nuclide.code, f"^{nuclide.mass}^{nuclide.element}")
        item.RadionuclideCodeSequence = [known or code(name[:16], name, "99MKREM")]
    if tracer.dose:
        item.RadionuclideTotalDose = decimal(tracer.dose)
    if volume.half_life:
        item.RadionuclideHalfLife = decimal(volume.half_life)
    if injected and timing.injection is not None:
        date, item.RadiopharmaceuticalStartTime = date_and_time(injected)
        if timing.date or not HOUR - DAY < timing.injection - timing.scan_start < HOUR:
            item.RadiopharmaceuticalStartDateTime = date + item.RadiopharmaceuticalStartTime
    if len(item):
        item.setdefault("RadionuclideCodeSequence", [])
    return item


def _moment(volume: Volume, seconds: float) -> Moment:
    """Without a date, the first event falls on the placeholder date; without a clock, also at midnight."""
    timing = volume.timing
    first = min(timing.scan_start, timing.injection or 0, *(frame.start for frame in volume.frames[:1]))
    clock = -first if timing.clock is None else timing.clock
    if timing.date is None:
        clock -= (clock + first) // DAY * DAY
    return Moment(clock, timing.date or PLACEHOLDER_DATE).after(seconds)


def date_and_time(moment: Moment) -> tuple[str, str]:
    return (moment.date or PLACEHOLDER_DATE).isoformat().replace("-", ""), moment.time_text("")


def _short(words: str) -> str:
    """As one DICOM string can hold them."""
    return re.sub(r"[\x00-\x1f\\]", " ", words).encode("utf-8", "replace")[:64].decode("utf-8", "ignore")


def series_header(volume: Volume, source: Volume, modality: str, path: Path) -> Dataset:
    """Patient, study and frame of reference are those of `source`, or anonymous; the series is new."""
    origin, zero = _decoded(source.dicom_header), time_zero(volume.timing)
    own = _decoded(volume.dicom_header) if volume.dicom_header is not None else origin
    # An MR says nothing about a PET scan.
    acquisition = own if text(own, "Modality") == modality else Dataset()
    header = Dataset()
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    header.file_meta.ImplementationClassUID = IMPLEMENTATION
    header.file_meta.ImplementationVersionName = "MKREM"
    header.SpecificCharacterSet = "ISO_IR 192"
    header.SOPClassUID, header.Modality = STORAGE_CLASSES[modality], modality
    header.Manufacturer = header.ManufacturerModelName = "mkrem"
    header.SoftwareVersions = version("mkrem")

    _keep(header, origin, REQUIRED, empty=True)  # valid or not: an archive matches the study by them
    _keep(header, origin, [keyword for keyword in OPTIONAL if _is_valid(origin, keyword)])
    if "DeidentificationMethod" not in header and "DeidentificationMethodCodeSequence" not in header:
        header.pop("PatientIdentityRemoved", None)  # not valid alone
    header.StudyInstanceUID = text(origin, "StudyInstanceUID") or new_uid()
    header.FrameOfReferenceUID = (source.frame_of_reference if volume.has_position else None) or new_uid()
    if source.dicom_header is None:
        header.PatientName, header.StudyID = "Anonymous^", "1"
        header.PatientID = f"ANON{header.StudyInstanceUID[-12:]}"  # so an archive merges no two subjects
        if zero and zero.date:
            header.StudyDate, header.StudyTime = date_and_time(zero)
    _add_patient(header, volume.patient)

    header.SeriesInstanceUID = new_uid()
    header.SeriesNumber = 1000 + int(number(origin, "SeriesNumber")) % 10**6
    header.SeriesDescription, header.DerivationDescription = f"MKREM: {NOTICE.lower()}", NOTICE
    header.ContentDate, header.ContentTime = date_and_time(Moment.of(datetime.now()))
    header.Laterality = None
    if text(acquisition, "LossyImageCompression") == "01":
        header.LossyImageCompression = "01"
    header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15

    if modality == "PT":
        add_pet(header, volume, acquisition, path)
    else:
        header.PatientPosition = volume.patient_position
        (_add_mr if modality == "MR" else _add_ct)(header, volume, acquisition)
    return header


def new_uid() -> uid.UID:
    return uid.generate_uid(prefix=None)


def _decoded(header: Dataset | None) -> Dataset:
    """A copy whose text no longer depends on the character set of its file."""
    decoded = Dataset()
    if header is None:
        return decoded
    for tag in list(header.keys()):
        if not tag.is_private and tag.group < 0x5200:
            with suppress(Exception):  # what cannot be parsed is not handed on
                element = header[tag]
                if element.VR == "SQ":
                    decoded.add_new(tag, "SQ", [_decoded(item) for item in element.value])
                elif element.VR == "PN":
                    decoded.add_new(tag, "PN", text(header, element.keyword))
                else:
                    decoded.add(copy.copy(element))
    return decoded


def _keep(header: Dataset, source: Dataset, keywords: Iterable[str], *, empty: bool = False) -> None:
    for keyword in keywords:
        if parts(source, keyword):
            header.add(source[keyword])
        elif empty:
            setattr(header, keyword, None)


def _is_valid(header: Dataset, keyword: str) -> bool:
    try:
        for part in parts(header, keyword):
            validate_value(header[keyword].VR, part if isinstance(part, Dataset) else str(part), config.RAISE)
    except ValueError:
        return False
    return True


def _add_patient(header: Dataset, patient: Patient) -> None:
    for keyword, value in (("PatientWeight", patient.weight), ("PatientSize", patient.height)):
        if value:
            header.add_new(keyword, "DS", decimal(value))
    if patient.sex:
        header.add_new("PatientSex", "CS", patient.sex)


def _add_mr(header: Dataset, volume: Volume, acquisition: Dataset) -> None:
    header.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    header.ScanningSequence, header.SequenceVariant = "RM", "NONE"  # research mode
    header.ScanOptions = None
    keywords = ["MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength"]
    _keep(header, acquisition, keywords, empty=True)


def _add_ct(header: Dataset, volume: Volume, acquisition: Dataset) -> None:
    header.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    header.RescaleType = "HU" if volume.units in ("HU", None) else "US"
    _keep(header, acquisition, ["KVP", "AcquisitionNumber"], empty=True)
    if volume.tube_voltage:
        header.add_new("KVP", "DS", decimal(volume.tube_voltage))


def _as_slices(volume: Volume, path: Path, *, axial: bool) -> tuple[Array, Array]:
    """Values by frame, slice, row and column, and the affine from column, row and slice to LPS.

    Axes are only swapped and reversed. Rows and columns must be at right angles, and slices rise along
    their normal. Viewers expect PET in axial slices.
    """
    from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

    lps = RAS_TO_LPS @ volume.affine
    choices = [np.column_stack([np.roll([0, 1, 2], shift), np.ones(3)]) for shift in range(3)]
    if axial and volume.shape[2] > 1:
        choices.insert(0, io_orientation(lps))
    for choice in choices:
        if np.linalg.det(lps @ inv_ornt_aff(choice, volume.shape)) < 0:
            choice[choice[:, 0] == 2, 1] *= -1
        affine = lps @ inv_ornt_aff(choice, volume.shape)
        along_row, along_column = (axis / np.linalg.norm(axis) for axis in affine[:3, :2].T)
        if abs(along_row @ along_column) < 5e-4:
            frames_last = np.moveaxis(volume.data.reshape(-1, *volume.shape), 0, -1)
            return apply_orientation(frames_last, choice).T, affine
    raise InputError(f"{path}: DICOM cannot hold a grid that is sheared in every plane. Write NIfTI.")


def _slopes(data: Array, *, each_slice: bool) -> Array:
    """The slope of each slice: one that fills 16 bits, or 1 for whole numbers that fit them."""
    lows, highs = data.min(axis=(2, 3)).astype(float), data.max(axis=(2, 3)).astype(float)
    slopes = np.maximum(highs, -lows) / (2**15 - 1 if lows.min() < 0 else 2**16 - 1)
    if slopes.max() <= 1 and all(np.all(plane % 1 == 0) for frame in data for plane in frame):
        return np.ones_like(slopes)
    slopes[slopes == 0] = slopes.max()
    return slopes if each_slice and np.ptp(slopes) > SLOPE_SPREAD else np.full_like(slopes, slopes.max())


def _set_grid(header: Dataset, data: Array, affine: Array) -> None:
    sizes = np.linalg.norm(affine[:3, :2], axis=0)
    along_row, along_column = (affine[:3, :2] / sizes).T
    normal = np.cross(along_row, along_column)
    normal /= np.linalg.norm(normal)
    directions = np.round([*along_row, *np.cross(normal, along_row)], 10)
    header.ImageOrientationPatient = [decimal(value) for value in directions]
    header.PixelSpacing = [decimal(size) for size in sizes[::-1]]
    header.SliceThickness = decimal(float(affine[:3, 2] @ normal))
    header.Rows, header.Columns = data.shape[2:]
    header.PixelRepresentation = int(data.min() < 0)
    header.RescaleIntercept = 0
    if header.Modality == "PT":
        header.NumberOfSlices = data.shape[1]
        if header.SeriesType[0] == "DYNAMIC":
            header.NumberOfTimeSlices = len(data)
        elif header.SeriesType[0] == "GATED":
            header.NumberOfRRIntervals, header.NumberOfTimeSlots = 1, len(data)


def _set_slice(header: Dataset, index: int, position: Array, plane: Array, slope: float) -> None:
    header.SOPInstanceUID = header.file_meta.MediaStorageSOPInstanceUID = new_uid()
    header.InstanceNumber = index
    if header.Modality == "PT":
        header.ImageIndex = index
    header.ImagePositionPatient = [decimal(value) for value in position.round(6)]
    header.SliceLocation = decimal(
        round(position @ np.cross(*np.reshape(header.ImageOrientationPatient, (2, 3))), 6)
    )
    header.RescaleSlope = f"{slope:.9g}"
    stored = np.rint(plane / np.float64(header.RescaleSlope)).astype(
        "<i2" if header.PixelRepresentation else "<u2"
    )
    header.add_new("PixelData", "OW", stored.tobytes())
