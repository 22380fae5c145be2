"""A spot in white matter that looks like cortex in the guide follows the counts more than the guide."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mkrem_plugin import ImageGrid, reconstruct
from mkrem_plugin.evaluation import brain_phantom, simulate

SLICE, VOLUME = ImageGrid((100, 110), 2.0), ImageGrid((72, 84, 12), 2.5)


def with_spot(grid, counts, *, is_hot):
    """The image and the truth around a spot of 8 mm, and which of those voxels lie inside it."""
    head = brain_phantom(grid, lesion=False)
    share, is_grey = head.with_lesion(diameter=8).lesion_share, head.grey > 0.9
    guide = head.guide + share * (np.median(head.guide[is_grey]) - head.guide)
    if is_hot:
        head = replace(head, lesion_share=share, lesion_uptake=float(np.median(head.healthy[is_grey])))
    scan = simulate(head, counts=counts)
    image = reconstruct(scan.projector, scan.prompts, guide, **scan.terms).image
    near = ndimage.binary_dilation(share > 0.1)
    return image[near], scan.truth[near], share[near] > 0.9


@pytest.mark.parametrize(("grid", "counts"), [(SLICE, 4e5), (VOLUME, 4e6)])
def test_a_spot_in_the_guide_alone_loses_most_of_its_contrast(grid, counts):
    image, truth, inside = with_spot(grid, counts, is_hot=False)
    assert -0.3 < (image - truth)[inside].mean() < 1.2  # the guide alone would add 3
    assert (image - truth).min() > -0.6


@pytest.mark.parametrize(("grid", "counts"), [(SLICE, 4e5), (VOLUME, 4e6)])
def test_a_spot_in_both_is_kept(grid, counts):
    image, truth, inside = with_spot(grid, counts, is_hot=True)
    # The price of the test above: so small a spot is drawn toward its surroundings, whether or not it is hot.
    assert image[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.4)
