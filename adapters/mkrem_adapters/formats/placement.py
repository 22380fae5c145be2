"""Where an image grid lies, both in the scanner and in the patient. The conventions are STIR's."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mkrem_adapters.data import (
    DEFAULT_POSITION,
    RAS_SIGNS,
    Volume,
    along_scanner_axes,
    known_position,
    scanner_affine,
)
from mkrem_adapters.formats.images.interfile import InterfileImage
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.refusals import MAX_GRID_VOXELS
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Placement:
    """An image's voxels: `grid` places them in the scanner, and `affine` takes the same indices to RAS in mm."""

    grid: ImageGrid
    affine: Array
    patient_position: str

    @property
    def centre(self) -> Array:
        """The scanner's centre in patient coordinates, but along the scanner's axes."""
        return np.asarray(
            np.multiply(RAS_SIGNS[self.patient_position], self.affine[:3, 3]) - self.grid.origin
        )

    def centred_at(self, centre: Array) -> "Placement":
        """The same voxels of the scanner, in coordinates that have its centre at `centre`."""
        size, first_voxel = np.array(self.grid.voxel_size), centre + self.grid.origin
        return replace(self, affine=scanner_affine(self.patient_position, size, first_voxel))

    def data_of(self, volume: Volume) -> Array:
        """The values of a volume that has these very voxels, in any order, as float32 in the grid's order."""
        data, voxel_size, first_voxel = along_scanner_axes(volume.data, volume.affine, self.patient_position)
        affine = scanner_affine(self.patient_position, voxel_size, first_voxel)
        if data.shape[-3:] != self.grid.shape or not np.allclose(affine, self.affine, rtol=0, atol=1e-2):
            raise InputError("the image does not lie on this grid. Resample it first.")
        return np.ascontiguousarray(data, dtype=np.float32)

    def distance_from_stirs(self, volume: Volume) -> float:
        """How many mm along the bore an Interfile image's coordinates put it from where STIR would. Else 0."""
        if not isinstance(volume, InterfileImage):
            return 0.0
        first = along_scanner_axes(volume.data, volume.affine, self.patient_position)[2][2]
        middle = np.linalg.solve(self.affine, volume.affine @ [*np.subtract(volume.shape, 1) / 2, 1])[2]
        return float(abs(self.grid.origin[2] + middle * self.grid.voxel_size[2] - first))

    def covering(self, volume: Volume, *, radius: float, half_length: float) -> "Placement":
        """A grid of the same voxels that covers `volume`, up to these distances from the scanner's centre."""
        ends = [(-0.5, size - 0.5) for size in volume.data.shape[-3:]]
        corners = np.stack([*np.meshgrid(*ends), np.ones((2, 2, 2))]).reshape(4, -1)
        indices = np.linalg.solve(self.affine, volume.affine @ corners)[:3]
        size, origin = np.array(self.grid.voxel_size), np.array(self.grid.origin)
        reach = np.array([radius, radius, half_length])
        low = np.floor(np.maximum(indices.min(axis=1) + 0.501, (-reach - origin) / size))
        high = np.ceil(np.minimum(indices.max(axis=1) - 0.501, (reach - origin) / size))
        if (high < low).any():
            raise InputError("the image lies outside the scanner. Register it to the scan first.")
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*low, 1]
        return Placement(
            checked_grid(high - low + 1, size, origin + low * size), affine, self.patient_position
        )


def default_placement(
    layout: SinogramLayout, patient_position: str | None, voxel_size: float | Sequence[float] | None = None
) -> Placement:
    """A grid over the whole field of view, with z = 0 at the first ring whatever the voxel size.

    By default a voxel is as wide as the central bin and as deep as half a ring.

    Examples:
        >>> from mkrem_adapters import default_placement
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> scanner = Scanner(rings=2, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> default_placement(layout, "HFS", voxel_size=(4.0, 4.0, 2.0)).grid.voxel_size
        (4.0, 4.0, 2.0)
    """
    position = known_position(patient_position, "The scan")
    scanner = layout.scanner
    if voxel_size is None:
        model, width = find_model(scanner.name), layout.central_bin_width
        if model and not layout.arc_bin_size and math.isclose(model.arc_bin_size, width, rel_tol=0.2):
            width = model.arc_bin_size
        voxel_size = (width, width, scanner.ring_spacing / 2)
    size = np.array(ImageGrid((1, 1, 1), voxel_size).voxel_size)
    length = (scanner.rings - 1) * scanner.ring_spacing
    across = 2 * np.ceil(layout.field_radius / size[:2] - 1e-6) + 1
    grid = checked_grid([*across, np.ceil(length / size[2] - 1e-3) + 1], size)
    first_voxel = np.add(grid.origin, (0, 0, length / 2))
    return Placement(grid, scanner_affine(position, size, first_voxel), position)


def grid_of(volume: Volume, layout: SinogramLayout, patient_position: str | None) -> Placement:
    """The voxels of `volume` at their patient coordinates, and where they lie in the scanner.

    Examples:
        >>> from mkrem_adapters import Volume, default_placement, grid_of
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> scanner = Scanner(rings=2, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> first = default_placement(layout, "HFS")
        >>> image = Volume(np.zeros(first.grid.shape), first.affine)
        >>> np.allclose(grid_of(image, layout, "HFS").grid.origin, first.grid.origin)
        True
    """
    position = agreed_position(volume, patient_position)
    data, size, first_voxel = along_scanner_axes(volume.data, volume.affine, position)
    half_extent = (np.array(data.shape[-3:]) - 1) / 2 * size
    centre = first_voxel + half_extent
    off_axis = math.hypot(*centre[:2])
    origin = np.array([*first_voxel[:2], -half_extent[2]])
    if off_axis > size[:2].max() and not _shares_axis(volume, layout, centre[:2], half_extent[:2]):
        log.warning(
            "The image's centre is %.1f mm from the origin of its coordinates, so that origin is not taken "
            "for the scanner's axis: putting the image's centre on the axis.",
            off_axis,
        )
        origin = -half_extent
    elif off_axis > size[:2].max():
        log.info("The image's centre lies %.1f mm off the scanner's axis, as its header says.", off_axis)
    origin[2] += _axial_shift(volume, layout, first_voxel[2], centre[2], size[2])
    return Placement(
        checked_grid(data.shape[-3:], size, origin), scanner_affine(position, size, first_voxel), position
    )


def grid_around(volume: Volume, centre: Array, patient_position: str | None) -> Placement:
    """The voxels of `volume`, whose coordinates are known to have the scanner's centre at `centre`."""
    position = agreed_position(volume, patient_position)
    data, size, first_voxel = along_scanner_axes(volume.data, volume.affine, position)
    grid = checked_grid(data.shape[-3:], size, first_voxel - centre)
    return Placement(grid, scanner_affine(position, size, first_voxel), position)


def _shares_axis(volume: Volume, layout: SinogramLayout, centre: Array, half_extent: Array) -> bool:
    """Whether x = y = 0 is the scanner's axis, for an image that is not centred on it."""
    if volume.dicom_header is not None:
        return False  # a scanner's DICOM is centred on its axis, wherever the table puts the patient's origin
    if np.allclose(np.abs(centre), half_extent, atol=1e-2):
        return False  # the origin was left at a corner
    fits = (np.abs(centre) + half_extent <= layout.field_radius).all()
    reach = layout.field_radius / (1 if fits or isinstance(volume, InterfileImage) else 2)
    return math.hypot(*centre) <= reach


def _axial_shift(
    volume: Volume, layout: SinogramLayout, first: float, centre: float, spacing: float
) -> float:
    """How far the middle plane lies from the scanner's centre, given the z of the first and the middle plane.

    Only a scan's own coordinates tell: those with z = 0 at the first ring, or STIR's.
    """
    length = (layout.scanner.rings - 1) * layout.scanner.ring_spacing
    from_rings, rounding = centre - length / 2, 1e-2 * spacing
    is_scanners_own = volume.dicom_header is not None or abs(2 * (centre - first) - length) < 2 * spacing
    if isinstance(volume, InterfileImage) and abs(math.remainder(first, spacing)) < rounding:
        shift = first  # STIR centres the planes, then moves them by the header's offset
    elif is_scanners_own or abs(first) < rounding or abs(centre) <= spacing:
        shift = 0.0
    else:
        shift = from_rings
    if rounding <= abs(shift) < 0.45 * length:
        log.info(
            "The image's middle plane lies %.1f mm from the scanner's centre, as its header says.", shift
        )
        return shift
    if abs(from_rings) >= rounding:
        log.info(
            "Putting the image's middle plane at the scanner's centre. "
            "Its coordinates then differ by %.1f mm along the bore from those with z = 0 at the first ring.",
            abs(from_rings),
        )
    return 0.0


def agreed_position(volume: Volume, scanned: str | None) -> str:
    """The patient position of a scan and an image of it. They must not contradict each other."""
    if scanned and volume.patient_position not in (None, scanned):
        raise InputError(
            f"the image's patient position is {volume.patient_position}, but the scan's is {scanned}. "
            "Correct the header that is wrong, or use an image of this scan."
        )
    if scanned not in (None, DEFAULT_POSITION) and volume.patient_position is None:
        read_by_default = (np.diag(volume.affine)[:3] < 0).all() and volume.affine[2, 3] == 0
        if read_by_default:
            raise InputError(
                f"the image states no patient position and lies as for {DEFAULT_POSITION}, but the scan's is "
                f"{scanned}. Copy 'patient orientation' and 'patient rotation' into the image's header."
            )
    if scanned is None and volume.patient_position:
        log.warning("The scan states no patient position: taking the image's, %s.", volume.patient_position)
    return known_position(scanned or volume.patient_position, "The scan")


def checked_grid(shape: Sequence[float] | Array, voxel_size: Array, origin: Array | None = None) -> ImageGrid:
    if math.prod(map(float, shape)) > MAX_GRID_VOXELS:
        raise InputError(
            f"a grid of {' x '.join(f'{size:.6g}' for size in shape)} voxels is over the limit of "
            f"{MAX_GRID_VOXELS:,}. Choose larger voxels."
        )
    return ImageGrid([int(size) for size in shape], voxel_size, None if origin is None else origin.tolist())
