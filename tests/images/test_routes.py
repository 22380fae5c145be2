"""SUV and times come out the same by every route between the formats, and through `enhance`."""

import itertools
import tempfile
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings

from cli.studio import mkrem
from images.exams import AFFINE, BALL, DAY, READERS, WRITERS, Exam, exams
from mkrem_adapters import read_image, write_image
from mkrem_adapters.formats.suv import in_suv

SUV_TOLERANCE, TIME_TOLERANCE = 1e-4, 1e-5
ROUTES = list(itertools.product(WRITERS, repeat=2))


def written(exam, suffix, folder):
    if suffix == "" and not isinstance(exam.decay, str):
        exam = replace(exam, decay="START")
    WRITERS[suffix](exam, folder / f"0{suffix}")
    return folder / f"0{suffix}"


def errors(exam, path, summary=np.sort):
    """The largest relative error of SUV, by the specification and by mkrem; and that of any time, in seconds."""
    found, wanted = READERS[path.suffix](path), summary(exam.suv.reshape(len(exam.frames), -1))
    own = in_suv(read_image(path)).data.reshape(len(exam.frames), -1)
    assert found.tracer == "Tracer X"
    clock = (exam.injected - datetime(2000, 1, 1)).total_seconds()
    times = [*np.subtract(found.frames, exam.frames).flat, (found.clock - clock + DAY / 2) % DAY - DAY / 2]
    return max(np.abs(summary(each) / wanted - 1).max() for each in (found.suv, own)), np.abs(times).max()


def along(exam, suffixes):
    """`errors` after each step from format to format."""
    with tempfile.TemporaryDirectory() as name:
        path = written(exam, suffixes[0], Path(name))
        for step, suffix in enumerate(suffixes[1:], 1):
            write_image(read_image(path), path := Path(name, f"{step}{suffix}"))
            yield errors(exam, path)


@pytest.mark.parametrize(("first", "second"), ROUTES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(exam=exams())
def test_there_and_back(exam, first, second):
    for suv, time in along(exam, (first, second, first)):
        assert suv < SUV_TOLERANCE
        assert time < TIME_TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), ROUTES)
def test_through_enhance(tmp_path, first, second):
    decay = ["START", "ADMIN", "NONE", 1800.0][ROUTES.index((first, second)) % 4]
    exam = Exam(injected=datetime(2021, 3, 4, 22, 57, 0, 250_000), decay=decay, unit="kBq/mL")
    nibabel.save(nibabel.Nifti1Image(np.float32(10 + 90 * BALL), AFFINE), tmp_path / "t1.nii")
    pet, output = written(exam, first, tmp_path), tmp_path / f"out{second}"
    mkrem("enhance --fwhm 6 --iterations 1 --no-pet-only", pet, "--guide", tmp_path / "t1.nii", "-o", output)
    suv, time = errors(exam, output, lambda values: values.sum(axis=1, dtype=float))
    assert suv < SUV_TOLERANCE
    assert time < TIME_TOLERANCE
