"""Images for a report, and what a reader sees of them in a browser."""

import io
import re
from base64 import b64decode

import numpy as np
from matplotlib.image import imread
from nibabel.affines import apply_affine

from images.made import affine
from mkrem_adapters.data import Volume

SPOT = (10, 14, -6)  # right, anterior, inferior
RAS = affine((2, 2, 2), (-20, -20, -20))
PHONE = {"width": 390, "height": 844}


def spotted(grid=RAS, height=5.0):
    """A cube of 1 around the origin, with one hot voxel."""
    values = np.ones((21, 21, 21), np.float32)
    values[tuple(np.rint(apply_affine(np.linalg.inv(grid), SPOT)).astype(int))] = height
    return Volume(values, grid)


def panel(page, name):
    return page.get_by_role("img", name=name, exact=True)


def pixels(page, name):
    """Without the letters, which lie over the canvas."""
    encoded = panel(page, name).locator("canvas").evaluate("canvas => canvas.toDataURL()")
    return imread(io.BytesIO(b64decode(encoded.partition(",")[2])))[..., :3]


def readouts(page):
    """The value at the crosshair, by the name of each image."""
    names, values = (page.locator(f".heading {tag}").all_text_contents() for tag in ("strong", "output"))
    return {name: value for name, value in zip(names, values, strict=True) if name != "Fused"}


def go_to(page, voxel):
    for axis, index in enumerate(voxel):
        page.fill(f"#slice-{axis}", str(index))


def crosshair_in(page, grid):
    """The voxel of a grid at the place that the viewer states."""
    place = [float(mm) for mm in re.findall(r"-?\d+\.\d", page.inner_text("#status"))]
    voxel = apply_affine(np.linalg.inv(grid), place)
    np.testing.assert_allclose(voxel, np.rint(voxel), atol=0.06)
    return tuple(np.rint(voxel).astype(int))


def cells(page, section):
    return [row.locator(".value").all_inner_texts() for row in page.locator(f"#{section} tbody tr").all()]
