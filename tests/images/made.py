"""DICOM files written with pydicom alone, and measures that do not use the code under test."""

import os
import re
import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from scipy import ndimage
from scipy.spatial.transform import Rotation


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def image(pixels, **attributes):
    """An axial PET image with rows 3 mm and columns 2 mm apart. None removes an attribute."""
    pixels = np.asarray(pixels, "<u2")
    defaults = {
        "SOPClassUID": uid.PositronEmissionTomographyImageStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "SeriesInstanceUID": "2.25.1234",
        "StudyInstanceUID": "2.25.99",
        "FrameOfReferenceUID": "2.25.77",
        "SeriesNumber": 3,
        "Modality": "PT",
        "Units": "BQML",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [3, 2],
        "SliceThickness": 4,
        "Rows": pixels.shape[-2],
        "Columns": pixels.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": pixels.tobytes(),
    }
    dataset = item(**defaults | attributes)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def stack(heights=(0, 4, 8, 12), **attributes):
    """Slices of 5 rows by 6 columns. The first holds 1, the second 2, and so on."""
    return [
        image(np.full((5, 6), index + 1), ImagePositionPatient=[-10, -20, height], **attributes)
        for index, height in enumerate(heights)
    ]


def save(folder, datasets):
    """Under names that have no suffix and no order."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, dataset in zip(np.random.default_rng(0).permutation(len(datasets)), datasets, strict=True):
        dataset.save_as(folder / f"I{name}", enforce_file_format=True)
    return folder


def affine(sizes=(2, 3, 4), origin=(-11, 7, 30), degrees=(0, 0, 0)):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return nibabel.affines.from_matvec(turn * sizes, origin)


def centroid(data, to_patient):
    return nibabel.affines.apply_affine(to_patient, ndimage.center_of_mass(data.astype(float) - data.min()))


def require_tool(name):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return path


def run_tool(name, *arguments):
    done = subprocess.run([require_tool(name), *arguments], capture_output=True, timeout=60, check=False)
    return (done.stdout + done.stderr).decode("latin-1")


def dcm2niix(folder):
    target = folder.with_name(folder.name + "-nifti")
    target.mkdir(exist_ok=True)
    log = run_tool("dcm2niix", "-z", "n", "-f", "image", "-o", target, folder)
    found = list(target.glob("*.nii"))
    assert len(found) == 1, log
    return nibabel.load(found[0])


def dciodvfy_errors(folder):
    files = sorted(file for file in folder.iterdir() if file.name != "DIRFILE")
    logs = [run_tool("dciodvfy", file).splitlines() for file in (files[0], files[-1])]
    assert all(
        any(re.fullmatch(r"\w+Image", line) for line in log) for log in logs
    )  # the kind that it checked
    return {line for log in logs for line in log if "Error" in line}
