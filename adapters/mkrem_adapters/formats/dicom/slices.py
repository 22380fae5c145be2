"""The slices that one file holds: a classic image, or the frames of an enhanced one."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.archive import File
from mkrem_adapters.formats.dicom.values import first_item, moment, number, numbers, parts, text
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.exam import Gate
from mkrem_adapters.formats.units import DICOM_UNITS, unit_name
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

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
        doubt(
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
