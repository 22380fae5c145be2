"""What the PET shows and the guide does not explain, as a list of places."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, ArrayLike, as_float32
from mkrem_plugin.images import bounding_box
from mkrem_plugin.quantification.regions import Regions, as_affine, voxel_volume

THRESHOLD = 6.0
"""Of the significance. Over a whole head, noise reaches 5 in one search of 50. A guide's errors add the rest."""
_CLUSTER_SHARE = 2 / 3  # of the threshold: neighbours above this belong to one finding


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A connected place where the counts depart from what the guide explains.

    Attributes:
        position: In mm, of its most significant voxel.
        volume: In ml, of its voxels in which the PET-only component has at least half of its height.
        contrast: The component over the rest of the image, in that volume: -0.3 is 30% below what the guide
            explains.
        significance: At `position`, in standard deviations of the noise. It has the contrast's sign.
        label: The region that holds the most of that volume, if any holds some.

    Examples:
        >>> from mkrem_plugin import Finding
        >>> f"{Finding(position=(12.0, -40.0, 8.0), volume=1.4, contrast=-0.3, significance=-5.2).contrast:.0%}"
        '-30%'
    """

    position: tuple[float, ...]
    volume: float
    contrast: float
    significance: float
    label: int | None = None


def locate_findings(
    image: ArrayLike,
    pet_only: ArrayLike,
    significance: ArrayLike,
    affine: ArrayLike,
    *,
    regions: Regions | None = None,
    threshold: float = THRESHOLD,
) -> list[Finding]:
    """The clusters of one sign in which `|significance|` reaches `threshold`, the most significant first.

    Args:
        image: One frame, PET-only component included.
        pet_only: The component, signed.
        significance: Of the component, in standard deviations of the noise.
        affine: Takes the images' indices to mm. One number, or three, stand for the voxel size.
        regions: Made for the images' grid.
        threshold: The least significance that is listed.

    Examples:
        >>> from mkrem_plugin import locate_findings
        >>> spot = np.zeros((5, 5, 5))
        >>> spot[1, 2, 3] = 1
        >>> locate_findings(2 + spot, spot, 6 * spot, 10.0)
        [Finding(position=(10.0, 20.0, 30.0), volume=1.0, contrast=0.5, significance=6.0, label=None)]
    """
    activity = as_float32(image, "the image")
    component = np.atleast_3d(as_float32(pet_only, "the PET-only component", activity.shape))
    scores = np.atleast_3d(as_float32(significance, "the significance", activity.shape))
    explained, affine = np.atleast_3d(activity) - component, as_affine(affine)
    findings = []
    for sign in (1, -1):
        for top, extent in _clusters(sign * scores, sign * component, threshold):
            baseline = explained[extent].sum(dtype=np.float64)
            findings.append(
                Finding(
                    position=tuple((affine[:3] @ [*top, 1]).tolist()),
                    volume=int(extent.sum()) * voxel_volume(affine),
                    contrast=float(
                        component[extent].sum(dtype=np.float64) / baseline if baseline > 0 else np.nan
                    ),
                    significance=float(scores[top]),
                    label=regions.label_of(extent) if regions else None,
                )
            )
    return sorted(findings, key=lambda finding: -abs(finding.significance))


def _clusters(scores: Array, heights: Array, threshold: float) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each one's most significant voxel, and its extent as a boolean image."""
    box = bounding_box(is_high := (scores >= _CLUSTER_SHARE * threshold) & (heights > 0))
    clusters, corner = ndimage.label(is_high[box], np.ones((3, 3, 3)))[0], [part.start for part in box]
    own_scores, own_heights = scores[box], heights[box]
    for number in np.unique(clusters[(own_scores >= threshold) & (clusters > 0)]):
        members, extent = clusters == number, np.zeros(scores.shape, bool)
        top = np.unravel_index(np.where(members, own_scores, 0).argmax(), members.shape)
        extent[box] = members & (own_heights >= own_heights[members].max() / 2)
        yield tuple(np.add(top, corner).tolist()), extent
