"""The slices that one file holds: a classic image, or the frames of an enhanced one."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.values import UNITS, first_item, moment, number, numbers, parts, text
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
)
TIME_ORDER = ("TemporalPositionIndex", "TemporalPositionIdentifier", "FrameReferenceTime")


@dataclass(frozen=True, eq=False)
class Slice:
    """Where one plane of pixels is stored, and where it lies. Positions are LPS in mm, times in seconds."""

    path: Path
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
    order: tuple[float, ...]  # sorts the slices at one position by time
    acquired: datetime | None
    reference_time: float
    duration: float

    @property
    def normal(self) -> Array:
        normal = np.cross(*self.steps)
        return normal / np.linalg.norm(normal)


def slices_of(header: Dataset, path: Path) -> list[Slice]:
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


def _slice(header: Dataset, path: Path, frame: int) -> Slice:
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
        order=(
            *(number(header, keyword) for keyword in TIME_ORDER),
            (acquired - datetime.min).total_seconds() if acquired else 0.0,
            *(number(header, keyword) for keyword in ("TriggerTime", "ImageIndex", "InstanceNumber")),
            *parts(header, "DimensionIndexValues"),
            frame,
        ),
        acquired=acquired,
        reference_time=number(header, "FrameReferenceTime") / 1000,
        duration=(number(header, "FrameAcquisitionDuration") or number(header, "ActualFrameDuration")) / 1000,
    )


def _scaling(header: Dataset, path: Path) -> tuple[float, float, str | None]:
    """Slope, intercept, and the unit of the values that they give."""
    for keyword in ("RescaleSlope", "RescaleIntercept"):
        if text(header, keyword) and numbers(header, keyword, 1) is None:
            raise InputError(f"{path}: its {keyword} is not a number. Export the series again.")
    slope, intercept = number(header, "RescaleSlope", 1), number(header, "RescaleIntercept")
    modality, stated = text(header, "Modality"), text(header, "RescaleType").upper()
    if modality != "PT":
        return slope or 1.0, intercept, "HU" if modality == "CT" and stated in ("", "HU", "US") else None
    if code := text(header, "Units").upper():
        return slope, intercept, UNITS.get(code, code)
    mapping = first_item(header, "RealWorldValueMappingSequence")  # enhanced PET states its units only here
    real_slope = number(mapping, "RealWorldValueSlope")
    if real_slope and (slope == 1 or math.isclose(slope, real_slope, rel_tol=1e-4)):
        unit = text(first_item(mapping, "MeasurementUnitsCodeSequence"), "CodeValue").partition("{")[0]
        return real_slope, number(mapping, "RealWorldValueIntercept"), unit or None
    return slope, intercept, UNITS.get(stated)
