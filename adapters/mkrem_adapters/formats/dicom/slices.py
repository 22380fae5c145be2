"""The slices in a DICOM file, whether classic, enhanced or a mosaic, and the grid that they stack into.

Only their positions count, never file names or the stated thickness.
"""

import logging
import math
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.data import DICOM_UNITS, RAS_TO_LPS, Gate, unit_name
from mkrem_adapters.formats.dicom.files import File, first_item, moment, number, numbers, parts, private, text
from mkrem_adapters.refusals import check_image_size, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

FUNCTIONAL_GROUPS = (
    "UnassignedSharedConvertedAttributesSequence",
    "UnassignedPerFrameConvertedAttributesSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "MREchoSequence",
    "MRImageFrameTypeSequence",
    "CTXRayDetailsSequence",
    "CardiacSynchronizationSequence",
    "RespiratorySynchronizationSequence",
)
TRIGGERS = ("NominalCardiacTriggerDelayTime", "NominalRespiratoryTriggerDelayTime")  # of enhanced images
TIME_ORDER = ("TemporalPositionIndex", "TemporalPositionIdentifier", "FrameReferenceTime")


@dataclass(frozen=True, eq=False)
class Slice:
    """Where one plane of pixels is stored, and where it lies. Positions are LPS in mm, times in seconds."""

    path: File
    frame: int  # within the file
    corner: tuple[int, int]  # row and column within the frame; not 0 in a mosaic
    shape: tuple[int, int]  # rows, columns
    position: Array  # of the first pixel's centre
    steps: Array  # to the next column, and to the next row
    thickness: float
    slope: float
    intercept: float
    units: str | None
    contrast: str  # tells echoes apart, and magnitude from phase
    stated_order: tuple[float, ...]  # by `TIME_ORDER`, or of gates by their index
    last_order: tuple[float, ...]  # for slices of one time
    acquired: datetime | None
    reference_time: float
    duration: float
    gate: Gate | None = None

    @property
    def order(self) -> tuple[float, ...]:
        """Sorts the slices at one position by time."""
        acquired = (self.acquired - datetime.min).total_seconds() if self.acquired else 0.0
        return (*self.stated_order, acquired, *self.last_order)

    @property
    def height(self) -> float:
        """Of its middle, along S."""
        return float(self.position[2] + (np.array(self.shape[::-1]) - 1) / 2 @ self.steps[:, 2])

    @property
    def normal(self) -> Array:
        normal = np.cross(*self.steps)
        return normal / np.linalg.norm(normal)


def slices_of(header: Dataset, path: File) -> list[Slice]:
    """Raises for an image that cannot be part of a volume."""
    if number(header, "SamplesPerPixel", 1) != 1 or "PALETTE" in text(header, "PhotometricInterpretation"):
        raise InputError(f"{path}: this is a colour image. Export the series in grey values.")
    if "ModalityLUTSequence" in header:
        raise InputError(
            f"{path}: a modality look-up table is not supported. Export it with a rescale slope."
        )
    count = int(number(header, "NumberOfFrames", 1)) or 1
    if frames := parts(header, "PerFrameFunctionalGroupsSequence"):
        if len(frames) != count:
            raise InputError(
                f"{path}: it has {count} frames, but positions for {len(frames)}. Export it again."
            )
        shared = flattened(header, first_item(header, "SharedFunctionalGroupsSequence"))
        return [_slice(flattened(shared, frame), path, index) for index, frame in enumerate(frames)]
    if count > 1:
        raise InputError(f"{path}: its {count} frames have no positions. Export the series slice by slice.")
    return [_slice(header, path, 0)]


def flattened(header: Dataset, groups: Dataset) -> Dataset:
    """`header` with the attributes of functional groups at the top, where a classic image has them."""
    flat = Dataset(dict(header.items()))
    is_implicit, is_little_endian = header.original_encoding
    flat.set_original_encoding(is_implicit, is_little_endian, header.original_character_set)
    for name in FUNCTIONAL_GROUPS:
        flat.update(first_item(groups, name))
    if "RealWorldValueMappingSequence" in groups:
        flat.add(groups["RealWorldValueMappingSequence"])
    return flat


def _slice(header: Dataset, path: File, frame: int) -> Slice:
    position = numbers(header, "ImagePositionPatient", 3)
    directions = numbers(header, "ImageOrientationPatient", 6)
    spacing = numbers(header, "PixelSpacing", 2)
    if position is None or directions is None or spacing is None:
        raise InputError(
            f"{path}: the image's position, orientation or pixel spacing is missing, so it cannot be "
            "placed in the patient. Export the original series."
        )
    directions = directions.reshape(2, 3)
    if spacing.min() <= 0 or not np.allclose(directions @ directions.T, np.eye(2), atol=0.02):
        raise InputError(f"{path}: the orientation or pixel spacing is not valid. Export the series again.")
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    acquired = moment(header, "FrameAcquisition") or moment(header, "Acquisition")
    gate = _gate(header)
    slope, intercept, units = _scaling(header, path)
    echo = number(header, "EffectiveEchoTime") or number(header, "EchoTime")
    kind = text(header, "FrameType") or text(header, "ImageType")
    return Slice(
        path=path,
        frame=frame,
        corner=(0, 0),
        shape=(int(number(header, "Rows")), int(number(header, "Columns"))),
        position=position,
        steps=directions * spacing[::-1, None],  # the spacing of rows comes first
        thickness=abs(number(header, "SpacingBetweenSlices") or number(header, "SliceThickness")),
        slope=slope,
        intercept=intercept,
        units=units,
        contrast=f"{kind} {text(header, 'ComplexImageComponent')}".strip()
        + (f" TE {echo:g}" if echo else ""),
        stated_order=(number(header, "ImageIndex"), gate.delay)
        if gate
        else tuple(number(header, keyword) for keyword in TIME_ORDER),
        last_order=(
            *(number(header, keyword) for keyword in ("TriggerTime", "ImageIndex", "InstanceNumber")),
            *parts(header, "DimensionIndexValues"),
            frame,
        ),
        acquired=acquired,
        reference_time=number(header, "FrameReferenceTime") / 1000,
        duration=(number(header, "FrameAcquisitionDuration") or number(header, "ActualFrameDuration")) / 1000,
        gate=gate,
    )


def _gate(header: Dataset) -> Gate | None:
    if text(header, "Modality") != "PT":
        return None
    if text(header, "SeriesType").upper().startswith("GATED"):
        return Gate(number(header, "TriggerTime") / 1000, number(header, "FrameTime") / 1000 or None)
    trigger = next((keyword for keyword in TRIGGERS if text(header, keyword)), None)
    return Gate(number(header, trigger) / 1000) if trigger else None


def _scaling(header: Dataset, path: File) -> tuple[float, float, str | None]:
    """Slope, intercept, and the unit of the values that they give."""
    for keyword in ("RescaleSlope", "RescaleIntercept"):
        if text(header, keyword) and numbers(header, keyword, 1) is None:
            raise InputError(f"{path}: its {keyword} is not a number. Export the series again.")
    slope, intercept = number(header, "RescaleSlope", 1), number(header, "RescaleIntercept")
    modality, stated = text(header, "Modality"), text(header, "RescaleType").upper()
    if modality != "PT":
        return slope or 1.0, intercept, "HU" if modality == "CT" and stated in ("", "HU", "US") else None
    if code := text(header, "Units").upper():
        return slope, intercept, DICOM_UNITS.get(code, code)
    mapping = first_item(header, "RealWorldValueMappingSequence")  # enhanced PET states its units only here
    real_slope = number(mapping, "RealWorldValueSlope")
    # It applies to the stored values (PS3.3 C.7.6.16.2.11), but a slope of 1 may be meant to follow the rescale.
    if real_slope == 1 != slope:
        refuse_unless_forced(
            "%s: its two scales disagree, so RescaleSlope is applied and the unit is in doubt. Export it again.",
            path,
        )
    elif real_slope:
        unit = first_item(mapping, "MeasurementUnitsCodeSequence")
        coded = re.sub(r"\{.*\}", "", text(unit, "CodeValue") or text(unit, "LongCodeValue"))
        if (
            unit_name(coded) == "Bq/ml" or stated != "BQML"
        ):  # of two scales, activity is the one that was measured
            return real_slope, number(mapping, "RealWorldValueIntercept"), unit_name(coded)
    return slope, intercept, DICOM_UNITS.get(stated)


SIEMENS_PROTOCOL = 0x00291020
UNITED_IMAGING_SLICES = 0x00651051


def tiles_of(header: Dataset, path: File) -> list[Slice]:
    """The slices of a mosaic; none for any other image."""
    if "PerFrameFunctionalGroupsSequence" in header:
        return []
    if "MOSAIC" in parts(header, "ImageType"):
        return _siemens_tiles(slices_of(header, path)[0], header)
    items = private(header, UNITED_IMAGING_SLICES) if "VFRAME" in parts(header, "ImageType") else None
    return _united_imaging_tiles(header, items, path) if items else []


def _united_imaging_tiles(header: Dataset, items: list[Dataset], path: File) -> list[Slice]:
    """Only the tiles have positions."""
    placed = Dataset(dict(header.items()))
    placed.ImagePositionPatient = [0, 0, 0]
    (image,) = slices_of(placed, path)
    across = math.ceil(math.sqrt(len(items)))
    shape = (image.shape[0] // math.ceil(len(items) / across), image.shape[1] // across)
    positions = [numbers(item, "ImagePositionPatient", 3) for item in items]
    if any(position is None for position in positions) or min(shape) < 1:
        raise _lost_header(image)
    return _tiles(image, shape, across, np.array(positions))


def _siemens_tiles(mosaic: Slice, header: Dataset) -> list[Slice]:
    """The stated position is that of one large slice, centred on the first tile."""
    count, normal = _from_image_header(header) or _from_protocol(header, mosaic.normal)
    if not mosaic.thickness or not 0 < count <= min(mosaic.shape) ** 2 or abs(normal @ mosaic.normal) < 0.99:
        raise _lost_header(mosaic)
    across = math.ceil(math.sqrt(count))
    rows, columns = (size // across for size in mosaic.shape)
    first = mosaic.position + np.array([mosaic.shape[1] - columns, mosaic.shape[0] - rows]) / 2 @ mosaic.steps
    positions = first + np.outer(np.arange(count), mosaic.thickness * normal)
    return _tiles(mosaic, (rows, columns), across, positions)


def _from_image_header(header: Dataset) -> tuple[int, Array] | None:
    """The number of tiles, and the direction in which they advance."""
    from nibabel.nicom import csareader

    fields = csareader.get_csa_header(header)
    if not fields:
        return None
    count, normal = csareader.get_n_mosaic(fields), csareader.get_slice_normal(fields)
    return (count, normal) if count and normal is not None else None


def _from_protocol(header: Dataset, normal: Array) -> tuple[int, Array]:
    """The same from the scan protocol, which anonymisers more often leave. It omits fields that are 0."""
    protocol = bytes(private(header, SIEMENS_PROTOCOL) or b"").decode("latin-1")
    fields = dict(re.findall(r"^sSliceArray\.(\S+)\s*=\s*(\S+)", protocol, re.MULTILINE))
    axes = ("Sag", "Cor", "Tra")
    stated = np.array([float(fields.get(f"asSlice[0].sNormal.d{axis}", 0)) for axis in axes])
    is_reversed = int(fields.get(f"ucImageNumb{axes[np.abs(normal).argmax()]}", "0"), 0)
    return int(fields.get("lSize", 0)), -stated if is_reversed else stated


def _tiles(mosaic: Slice, shape: tuple[int, int], across: int, positions: Array) -> list[Slice]:
    corners = [(index // across * shape[0], index % across * shape[1]) for index in range(len(positions))]
    return [
        replace(mosaic, corner=corner, shape=shape, position=position)
        for corner, position in zip(corners, positions, strict=True)
    ]


def _lost_header(mosaic: Slice) -> InputError:
    return InputError(f"{mosaic.path}: this mosaic has lost its vendor's header. Export it slice by slice.")


SAME_POSITION = 0.01  # mm
ROUNDING = 0.06  # mm; some headers give positions to one decimal


def by_position(slices: list[Slice]) -> list[list[Slice]]:
    """The slices at each position along the normal, in order of time."""
    normal = slices[0].normal
    planes: list[list[Slice]] = []
    for piece in sorted(slices, key=lambda piece: piece.position @ normal):
        if not planes or (piece.position - planes[-1][0].position) @ normal > SAME_POSITION:
            planes.append([])
        planes[-1].append(piece)
    return [sorted(plane, key=lambda piece: piece.order) for plane in planes]


def as_frames(slices: list[Slice], path: Path) -> list[tuple[Slice, ...]]:
    """The stack of slices of each time frame."""
    planes = by_position(slices)
    counts = [len(plane) for plane in planes]
    if min(counts) != max(counts):
        raise InputError(
            f"{path}: slices are missing or repeated: some positions have {max(counts)} images and others "
            f"{min(counts)}. Copy the whole series again, and nothing else."
        )
    if any(
        np.abs(piece.position - plane[0].position).max() > ROUNDING for plane in planes for piece in plane
    ):
        raise InputError(f"{path}: its frames lie at different places. Give each a folder of its own.")
    return list(zip(*planes, strict=True))


def place(stack: tuple[Slice, ...], path: Path) -> tuple[Array, Array | None]:
    """The affine from column, row and slice to RAS; and each slice's index on it, if they lie unevenly."""
    first, normal = stack[0], stack[0].normal
    offsets = np.array([piece.position - first.position for piece in stack])
    step, indices = normal * (first.thickness or 1.0), None
    if len(stack) > 1:
        heights = offsets @ normal
        direction = _direction(offsets, normal, path)
        count = _even_count(heights, stack, path)
        spacing = heights[-1] / (count - 1)
        step, indices = direction * spacing, None if _is_even(heights) else heights / spacing
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.steps, step, first.position])
    return RAS_TO_LPS @ affine + 0.0, indices


def evened(data: Array, indices: Array, path: Path) -> Array:
    """Slices that lie at `indices` along the second axis, interpolated to whole ones."""
    count = round(indices[-1]) + 1
    check_image_size(path, (len(data), count, *data.shape[2:]))
    even = np.empty((len(data), count, *data.shape[2:]), np.float32)
    for index, between in enumerate(np.interp(np.arange(count), indices, np.arange(len(indices)))):
        below = min(int(between), len(indices) - 2)
        share = float(between - below)
        even[:, index] = (1 - share) * data[:, below] + share * data[:, below + 1]
    return even


def _direction(offsets: Array, normal: Array, path: Path) -> Array:
    """How far the stack moves for each mm along the normal."""
    heights = offsets @ normal
    if np.abs(offsets - np.outer(heights, normal)).max() < ROUNDING:
        return normal
    direction = offsets[-1] / heights[-1]
    if np.abs(offsets - np.outer(heights, direction)).max() > 4 * ROUNDING:
        raise InputError(
            f"{path}: the slices do not lie along one line. Give each stack a folder of its own."
        )
    if (tilt := np.degrees(np.arccos(min(1 / np.linalg.norm(direction), 1)))) > 0.1:
        log.info("%s: the gantry was tilted by %.1f degrees. The image keeps that as a shear.", path, tilt)
    return np.asarray(direction)


def _is_even(heights: Array) -> bool:
    even = np.linspace(0, heights[-1], len(heights))
    return bool(np.abs(heights - even).max() <= min(max(2 * ROUNDING, 0.02 * even[1]), 0.15 * even[1]))


def _even_count(heights: Array, stack: tuple[Slice, ...], path: Path) -> int:
    """How many even slices span the stack. Raises if slices are missing."""
    if _is_even(heights):
        return len(heights)
    gaps = np.diff(heights)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    spans = gaps / gaps.min()
    is_one_thickness = len({round(piece.thickness, 2) for piece in stack}) == 1
    if is_one_thickness and (gaps.max() > 1.8 * usual or np.abs(spans - spans.round()).max() < 0.05):
        widest = int(gaps.argmax())
        raise InputError(
            f"{path}: slices are missing: the spacing is {gaps.min():.4g} mm, but {gaps[widest]:.4g} mm "
            f"between {stack[widest].path.name} and {stack[widest + 1].path.name}. "
            "Copy the whole series again."
        )
    count = round(heights[-1] / max(gaps.min(), usual / 4)) + 1
    log.warning(
        "%s: the slice spacing is uneven, from %.4g to %.4g mm. %d slices are interpolated to %d.",
        *(path, gaps.min(), gaps.max(), len(heights), count),
    )
    return int(count)
