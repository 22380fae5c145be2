"""A PET exam of known SUV, written and read in each format by its specification and without mkrem."""

import json
import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import nibabel
import numpy as np
import pydicom
from hypothesis import strategies as st
from pydicom.valuerep import DA, DT, TM

from images.made import image, item, save

DAY = 86_400
NUCLIDES = {
    "F18": (6586.2, "^18^Fluorine"),
    "C11": (1221.66, "^11^Carbon"),
    "O15": (122.24, "^15^Oxygen"),
    "Zr89": (282_280.0, "^89^Zirconium"),
}
BALL = np.square(np.indices((12, 12, 10)).T - [5.5, 5.5, 4.5]).sum(axis=-1).T < 16
AFFINE = np.diag([-4.0, -4.0, 4.0, 1.0])


@dataclass(frozen=True)
class Exam:
    """Times are in seconds from the injection. `zero` is the time zero of a format that has a free one."""

    nuclide: str = "F18"
    dose: float = 250e6
    weight: float = 70.0
    injected: datetime = datetime(2021, 3, 4, 9)
    is_dated: bool = True
    start: float = 3600.0
    frames: tuple = ((3600.0, 300.0), (3900.0, 600.0))
    decay: str | float = "START"  # or a time, which DICOM cannot state
    zero: float = 0.0
    unit: str = "Bq/mL"

    @property
    def half_life(self):
        return NUCLIDES[self.nuclide][0]

    @property
    def suv(self):
        """Indexed by frame, column, row and slice."""
        return np.array([(1 + number) * (1.0 + 3 * BALL) for number in range(len(self.frames))])

    @property
    def reference(self):
        return {"START": self.start, "ADMIN": 0.0, "NONE": None}.get(self.decay, self.decay)

    def at(self, seconds):
        return self.injected + timedelta(seconds=seconds)

    def values(self, unit="Bq/mL"):
        return self.suv / to_suv(self.dose, self.weight, self.half_life, self.frames, self.reference, unit)


class Found(NamedTuple):
    suv: np.ndarray  # each frame's values, sorted, as formats order their voxels differently
    frames: list  # from the injection
    clock: float  # of the injection, after midnight
    tracer: str


def to_suv(dose, weight, half_life, frames, reference, unit):
    rate = math.log(2) / half_life
    left = [
        (math.exp(-rate * start) - math.exp(-rate * (start + duration))) / (rate * duration)
        if reference is None
        else math.exp(-rate * reference)
        for start, duration in frames
    ]
    size = {"bq/ml": 1, "bqml": 1, "kbq/ml": 1000}[unit.lower()]
    return size * 1000 * weight / (dose * np.reshape(left, (-1, 1, 1, 1)))


@st.composite
def exams(draw):
    def seconds(least, most):
        return draw(st.integers(round(1000 * least), round(1000 * most))) / 1000

    nuclide = draw(st.sampled_from(list(NUCLIDES)))
    half_life = NUCLIDES[nuclide][0]
    start = end = seconds(-60, 2 * half_life)
    frames = []
    for _ in range(draw(st.integers(1, 3))):
        gap, duration = draw(st.sampled_from([0, 0, 0.25, 90])), seconds(1, min(half_life, 1800))
        frames.append((round(end + gap, 3), duration))
        end = sum(frames[-1])
    midnight = datetime(2021, 12, 31) + timedelta(seconds=draw(st.sampled_from([0, -start, -end])) + DAY)
    return Exam(
        nuclide=nuclide,
        dose=draw(st.sampled_from([3.7e4, 5.2e6, 368.08e6, 1.85e9])),
        weight=draw(st.sampled_from([0.025, 3.4, 70.0, 181.5])),
        injected=midnight + timedelta(seconds=draw(st.sampled_from([-7.5, 0, 0.125, 36_000]))),
        is_dated=start > 20 * 3600 or draw(st.booleans()),
        start=start,
        frames=tuple(frames),
        decay=draw(st.sampled_from(["START", "ADMIN", "NONE", round(start + half_life / 3, 3)])),
        zero=draw(st.sampled_from([0.0, start, start - 100])),
        unit=draw(st.sampled_from(["Bq/mL", "kBq/mL"])),
    )


def write_dicom(exam, path):
    def moment(prefix, seconds):
        time = exam.at(seconds)
        return {
            f"{prefix}Date": f"{time:%Y%m%d}" if exam.is_dated else "",
            f"{prefix}Time": f"{time:%H%M%S.%f}",
        }

    tracer = item(
        Radiopharmaceutical="Tracer X",
        RadiopharmaceuticalStartTime=f"{exam.injected:%H%M%S.%f}",
        RadiopharmaceuticalStartDateTime=f"{exam.injected:%Y%m%d%H%M%S.%f}" if exam.is_dated else None,
        RadionuclideTotalDose=exam.dose,
        RadionuclideHalfLife=exam.half_life,
        RadionuclideCodeSequence=[
            item(CodeValue="1", CodingSchemeDesignator="99TEST", CodeMeaning=NUCLIDES[exam.nuclide][1])
        ],
    )
    slices = [
        image(
            np.rint(plane / plane.max() * 60_000),
            RescaleSlope=f"{plane.max() / 60_000:.9g}",
            RescaleIntercept=0,
            PixelSpacing=[4, 4],
            ImagePositionPatient=[0, 0, 4 * height],
            PatientPosition="HFS",
            PatientWeight=exam.weight,
            DecayCorrection=exam.decay,
            CorrectedImage=["ATTN", "SCAT"] + ["DECY"] * (exam.decay != "NONE"),
            ActualFrameDuration=round(1000 * duration),
            FrameReferenceTime=round(1000 * (start + duration / 2 - exam.start), 1),
            RadiopharmaceuticalInformationSequence=[tracer],
            **moment("Series", exam.start),
            **moment("Acquisition", start),
        )
        for (start, duration), frame in zip(exam.frames, exam.values(), strict=True)
        for height, plane in enumerate(frame.T)
    ]
    save(path, slices)


def write_nifti(exam, path):
    zero = exam.zero - exam.at(exam.zero).microsecond / 1e6  # BIDS's has whole seconds
    nibabel.save(nibabel.Nifti1Image(np.moveaxis(exam.values(exam.unit), 0, -1).astype("f4"), AFFINE), path)
    fields = {
        "Units": exam.unit,
        "TracerName": "Tracer X",
        "TracerRadionuclide": exam.nuclide,
        "InjectedRadioactivity": exam.dose / 37e6,
        "InjectedRadioactivityUnits": "mCi",
        "BodyWeight": exam.weight,
        "TimeZero": f"{exam.at(zero):%H:%M:%S}",
        "InjectionStart": -zero,
        "ScanStart": exam.start - zero,
        "FrameTimesStart": [start - zero for start, _ in exam.frames],
        "FrameDuration": [duration for _, duration in exam.frames],
        "ImageDecayCorrected": exam.decay != "NONE",
        "ImageDecayCorrectionTime": (exam.reference or 0) - zero,
        "AttenuationCorrection": "CT-based",
    }
    path.with_suffix(".json").write_text(json.dumps(fields))


def write_interfile(exam, path):
    """With the keys of a Siemens image, whose time zero is the scan's start."""

    def moment(name, seconds):
        time = exam.at(seconds)
        date = {f"%{name} date (yyyy:mm:dd)": f"{time:%Y:%m:%d}"} if exam.is_dated else {}
        return date | {f"%{name} time (hh:mm:ss GMT+00:00)": f"{time:%H:%M:%S.%f}"}

    values = exam.values(exam.unit)
    values[..., ::-1].transpose(0, 3, 2, 1).astype("<f4").tofile(path.with_suffix(".v"))
    keys = {
        "!INTERFILE": "",
        "name of data file": path.with_suffix(".v").name,
        "imaging modality": "PT",
        "imagedata byte order": "LITTLEENDIAN",
        "number format": "float",
        "number of bytes per pixel": 4,
        "patient orientation": "HFS",
        **{f"matrix size [{axis}]": size for axis, size in enumerate(BALL.shape, 1)},
        **{f"scale factor (mm/pixel) [{axis}]": 4 for axis in (1, 2, 3)},
        "first pixel offset (mm) [1]": 0,
        "first pixel offset (mm) [2]": 0,
        "first pixel offset (mm) [3]": -4 * (BALL.shape[2] - 1),
        "quantification units": exam.unit,
        "radiopharmaceutical": "Tracer X",
        "isotope name": exam.nuclide,
        "isotope gamma halflife (sec)": exam.half_life,
        "tracer activity at time of injection (Bq)": exam.dose,
        "patient weight (kg)": exam.weight,
        "applied corrections": "{measured attenuation correction, 3d scatter correction}",
        **moment("study", exam.start),
        **moment("tracer injection", 0),
        "%decay correction": "none" if exam.decay == "NONE" else "reftime",
        **moment("decay correction reference", exam.reference or 0),
        "number of time frames": len(exam.frames),
    }
    for number, (start, duration) in enumerate(exam.frames, 1):
        keys[f"image relative start time (sec) [{number}]"] = round(start - exam.start, 3)
        keys[f"image duration (sec) [{number}]"] = duration
    path.write_text("".join(f"{key} := {value}\n" for key, value in keys.items()))


def read_dicom(path):
    def apart(clock, later):
        """Within a day, and at most an hour backwards."""
        return (_seconds(TM(later)) - _seconds(TM(clock)) + 3600) % DAY - 3600

    slices = sorted(map(pydicom.dcmread, path.iterdir()), key=lambda each: each.ImageIndex)
    first, count = slices[0], slices[0].NumberOfSlices
    (tracer,) = first.RadiopharmaceuticalInformationSequence
    start = apart(tracer.RadiopharmaceuticalStartTime, first.SeriesTime)
    if "RadiopharmaceuticalStartDateTime" in tracer:
        series = datetime.combine(DA(first.SeriesDate), TM(first.SeriesTime))
        start = (series - DT(tracer.RadiopharmaceuticalStartDateTime)).total_seconds()
    frames = [
        (start + apart(first.SeriesTime, each.AcquisitionTime), each.ActualFrameDuration / 1000)
        for each in slices[::count]
    ]
    assert "ATTN" in first.CorrectedImage
    assert ("DECY" in first.CorrectedImage) == (first.DecayCorrection != "NONE")
    reference = {"START": start, "ADMIN": 0, "NONE": None}[first.DecayCorrection]
    facts = tracer.RadionuclideTotalDose, first.PatientWeight, tracer.RadionuclideHalfLife
    values = [each.pixel_array * float(each.RescaleSlope) for each in slices]
    clock = _seconds(TM(tracer.RadiopharmaceuticalStartTime))
    return _found(values, facts, frames, reference, first.Units, clock, tracer.Radiopharmaceutical)


def read_nifti(path):
    fields = json.loads(path.with_suffix(".json").read_text())
    injection = fields["InjectionStart"]
    starts = np.subtract(fields["FrameTimesStart"], injection)
    frames = list(zip(starts, fields["FrameDuration"], strict=True))
    assert fields["InjectedRadioactivityUnits"] == "MBq"
    assert "ATTN" in fields["CorrectedImage"]
    reference = fields["ImageDecayCorrectionTime"] - injection if fields["ImageDecayCorrected"] else None
    facts = 1e6 * fields["InjectedRadioactivity"], fields["BodyWeight"], fields["RadionuclideHalfLife"]
    clock = _seconds(TM(fields["TimeZero"].replace(":", ""))) + fields.get("TimeZeroFraction", 0) + injection
    values = nibabel.load(path).get_fdata().T
    return _found(values, facts, frames, reference, fields["Units"], clock, fields["TracerName"])


def read_interfile(path):
    keys = dict(re.findall(r"^!?(.*?) := (.*)$", path.read_text(), re.MULTILINE))
    injection = float(keys["relative time of tracer injection (sec)"])
    frames = [
        (
            float(keys[f"image relative start time (sec) [{number}]"]) - injection,
            float(keys[f"image duration (sec) [{number}]"]),
        )
        for number in range(1, int(keys["number of time frames"]) + 1)
    ]
    assert "ATTN" in keys["further facts"]
    reference = {
        "START": float(keys.get("relative time of scan start (sec)", 0)) - injection,
        "reftime": float(keys.get("relative time of decay correction (sec)", "nan")) - injection,
        "ADMIN": 0,
        "NONE": None,
    }[keys["decay correction"]]
    names = (
        "tracer activity at time of injection (Bq)",
        "patient weight (kg)",
        "radionuclide halflife (sec) [1]",
    )
    facts = [float(keys[name]) for name in names]
    clock = _seconds(TM(keys["study time"].replace(":", ""))) + injection
    values = np.fromfile(path.with_suffix(".v"), "<f4")
    return _found(values, facts, frames, reference, keys["image units"], clock, keys["radiopharmaceutical"])


def _found(values, facts, frames, reference, unit, clock, tracer):
    factors = to_suv(*map(float, facts), frames, reference, unit).reshape(-1, 1)
    return Found(np.sort(np.reshape(values, (len(frames), -1))) * factors, frames, clock % DAY, tracer)


def _seconds(time):
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


WRITERS = {"": write_dicom, ".nii": write_nifti, ".hv": write_interfile}
READERS = {"": read_dicom, ".nii": read_nifti, ".hv": read_interfile}
