"""Make a guide look like the PET image, for the last step of registration.

A blurred T1 is a poor match: a mix of fluid and white matter looks like grey matter. Here each band of the
guide's intensities gets an activity first, and the blur comes second, as in the scanner.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.alignment.similarity import scaled, smoothed
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array

BANDS = 12
WIDTHS = (6.0, 7.5, 9.0, 11.0, 14.0, 18.0)  # FWHM in mm
LEAST_EXPLAINED = 0.5  # of the PET's variance; a poorer match would pull the guide astray


def bands(guide: Volume) -> Iterator[Volume]:
    """Each voxel's membership of each band of intensity. A voxel's memberships sum to 1."""
    levels = scaled(guide.data, np.ones(guide.shape, bool)) * (BANDS - 1)
    for band in range(BANDS):
        yield Volume(np.maximum(1 - np.abs(levels - band), 0), guide.affine)


def pseudo_pet(memberships: Sequence[Volume], pet: Volume, mask: Array, to_guide: Array) -> Volume | None:
    """On the grid of `memberships`, their blurred sum that fits `pet` best within `mask`; None if none fits."""
    grid, affine = memberships[0], to_guide @ pet.affine
    covered = coverage(grid, pet.shape, affine)
    on_pet = [resample(band, pet.shape, affine, min_overlap=0) for band in memberships]
    mask = mask & covered
    activity, fits = pet.data[mask].astype(float), []
    for width in WIDTHS:
        columns = np.stack([smoothed(band, pet.voxel_size, width)[mask] for band in on_pet], axis=1)
        columns /= np.maximum(columns.sum(axis=1, keepdims=True), 1e-6)  # below 1 at the guide's edge
        weights = np.linalg.lstsq(columns, activity, rcond=1e-3)[0]
        fits.append((np.linalg.norm(columns @ weights - activity), width, weights))
    residual, width, weights = min(fits, key=lambda fit: fit[0])
    if residual**2 >= (1 - LEAST_EXPLAINED) * activity.var() * activity.size:
        return None
    sharp = np.tensordot(weights, [band.data for band in memberships], 1)
    return Volume(smoothed(sharp, grid.voxel_size, width), grid.affine)
