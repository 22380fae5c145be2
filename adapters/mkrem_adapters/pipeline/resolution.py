"""The width of the scanner's PSF, from the counts and a guide.

With the guide's intensity classes `c_k`, a smooth image `s` of the counts, and the projector `A` without any PSF,

    A' (prompts - background - m A s)  ~  sum_k a_k gaussian(fwhm) * A' m A (c_k - smoothed c_k)

holds for the fine detail inside the head. Least squares gives the activities `a_k` for each width, and the width that
explains the most is taken. Only detail is projected, as the ripples of `A' m A` on a smooth image would pass for it.
"""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from mkrem_adapters.alignment.registration import scaled
from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import Volume
from mkrem_adapters.pipeline.terms import Terms, product
from mkrem_plugin.arrays import Array
from mkrem_plugin.images import body_mask, bounding_box
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector

_CLASSES = 6
_SMOOTH_FWHM = 16.0  # mm
_DEPTH = 16.0  # mm below the skin; the scalp takes up what it likes
_WAVENUMBER = 0.35  # radians per mm, from which on detail counts
_FWHMS = np.arange(0, 7.6, 0.5)  # mm; an image that needs more has none of the guide's edges
_COUNTS_USED, _MOST_SUBSETS = 5e6, 8
_LEAST_CHI_SQUARE = 9.0


def estimate_fwhm(terms: Terms, guide: Volume, unguided: Volume) -> float:
    """In mm. It is 0 unless a blur clearly explains the counts better than none. The images are in the output's RAS."""
    (shape, affine), sizes = terms.scan.grid, terms.scan.placement.grid.voxel_size
    levels = scaled(guide.data) * np.float32(_CLASSES - 1)
    classes = [
        resample(
            Volume(np.maximum(1 - np.abs(levels - level), 0), guide.affine), shape, affine, min_overlap=0
        )
        for level in range(1, _CLASSES)  # the first is air
    ]
    head = body_mask(np.asarray(GaussianBlur(shape, sizes, 6.0)(sum(classes))))
    box = bounding_box(head)
    inside = ndimage.distance_transform_edt(head[box], sizes) > _DEPTH
    if not inside.any():
        return 0.0
    images = _back_projected_detail(terms, classes, resample(unguided, shape, affine, min_overlap=0))
    explained = _explained([each[box] for each in images], inside, sizes)
    best = int(explained.argmax())
    gain = (explained[best] - explained[0]) / (1 - explained[best])
    is_clear = (
        gain * inside.sum() / 2 > _LEAST_CHI_SQUARE
    )  # the filter leaves about half the degrees of freedom
    return float(_FWHMS[best]) if is_clear and best < len(_FWHMS) - 1 else 0.0


def _back_projected_detail(terms: Terms, classes: list[Array], unguided: Array) -> list[Array]:
    """The left side, and each term of the right. One subset of the longest frame's views has counts enough."""
    scan, frame, grid = terms.scan, terms.scan.longest_frame, terms.scan.placement.grid
    assert scan.layout
    whole, prompts = SinogramProjector(scan.layout, grid), scan.prompts(frame)
    sample = np.asarray(whole.subsets(_MOST_SUBSETS)[0].select(prompts))
    count = np.clip(sample.sum(dtype=float) * _MOST_SUBSETS // _COUNTS_USED, 1, _MOST_SUBSETS)
    projector, select = whole.subsets(int(count))[0]

    def part(term: Any, neutral: float) -> Array:
        return np.asarray(
            select(
                product(np.broadcast_to(np.float32(1), whole.out_shape), neutral if term is None else term)
            )
        )

    factors, smooth = (
        part(terms.multiplicative(frame), 1.0),
        GaussianBlur(grid.shape, grid.voxel_size, _SMOOTH_FWHM),
    )
    trues, expected = (
        part(prompts, 0.0) - part(terms.background_in_counts(frame), 0.0),
        factors * projector(smooth(unguided)),
    )
    expected *= trues.sum(dtype=float) / (expected.sum(dtype=float) or 1)
    details = (factors * projector(each - smooth(each)) for each in classes)
    return [
        np.asarray(projector.adjoint(trues - expected)),
        *(np.asarray(projector.adjoint(each)) for each in details),
    ]


def _explained(images: list[Array], inside: Array, sizes: tuple[float, ...]) -> Array:
    """For each width, the share of the first image's detail that the others explain. A blur is a product in the DCT."""
    axes = (
        np.arange(count) * np.pi / (count * size) for count, size in zip(inside.shape, sizes, strict=True)
    )
    wavenumbers = np.sqrt(sum(each**2 for each in np.meshgrid(*axes, indexing="ij", sparse=True)))
    whitening = np.sqrt(wavenumbers) * np.expm1(-((wavenumbers / _WAVENUMBER) ** 2)) ** 2
    window = GaussianBlur(inside.shape, sizes, 6.0)(inside.astype(np.float32))
    data, *columns = (
        fft.dctn(window * fft.idctn(whitening * fft.dctn(each)), norm="ortho").ravel() for each in images
    )
    shares = []
    for fwhm in _FWHMS:
        blurred = np.exp(-((wavenumbers.ravel() * fwhm) ** 2) / (16 * np.log(2))) * columns
        products = blurred @ data
        shares.append(products @ np.linalg.lstsq(blurred @ blurred.T, products)[0] / (data @ data or 1))
    return np.array(shares)
