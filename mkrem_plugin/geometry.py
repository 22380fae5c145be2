"""Where things lie: an image's voxels, a scanner's detectors, a sinogram's lines of response (LORs), and rigid moves.

Lengths are in mm from the scanner's centre, with z along the bore. A sinogram's conventions are STIR's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError, whole_number

__all__ = ["ImageGrid", "RigidMove", "Scanner", "Segment", "SinogramLayout", "TimeOfFlight"]

MM_PER_PICOSECOND = 0.149896229
"""How far an annihilation moves along its LOR for one picosecond of time difference."""

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
Vector = tuple[float, float, float]

_RIGID_WITHIN = 1e-4  # a matrix that was stored as text or float32 is no more exact


@dataclass(frozen=True, init=False)
class ImageGrid:
    """A grid of voxels along the scanner's axes. An image on it is indexed `[x, y, z]`, with z along the bore.

    Lengths are in mm, from the scanner's centre. `origin` is the centre of the first voxel;
    by default the grid is centred. One number as `voxel_size` gives cubic voxels.

    Along each axis, voxel `i` has its centre at `origin + i * voxel_size`.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> ImageGrid((3, 3, 2), 2.0).centres(0)
        array([-2.,  0.,  2.])
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        shape: Sequence[int],
        voxel_size: float | Sequence[float] | Array,
        origin: Sequence[float] | Array | None = None,
    ) -> None:
        counts = tuple(int(count) for count in shape)
        sizes = tuple(np.atleast_1d(np.asarray(voxel_size, dtype=float)).tolist())
        if len(sizes) == 1:
            sizes *= len(counts)
        if len(counts) not in (2, 3) or min(counts) < 1 or counts != tuple(shape):
            raise InputError(f"an image grid needs 2 or 3 positive whole sizes, not {tuple(shape)}")
        if len(sizes) != len(counts) or not all(0 < size < math.inf for size in sizes):
            raise InputError(
                f"a grid of shape {counts} needs {len(counts)} positive voxel sizes, not {sizes}"
            )
        if origin is None:
            origin = [-(count - 1) / 2 * size for count, size in zip(counts, sizes, strict=True)]
        start = tuple(float(position) for position in origin)
        if len(start) != len(counts) or not all(map(math.isfinite, start)):
            raise InputError(
                f"a grid of shape {counts} needs {len(counts)} finite origin values, not {start}"
            )
        object.__setattr__(self, "shape", counts)
        object.__setattr__(self, "voxel_size", sizes)
        object.__setattr__(self, "origin", start)

    def centres(self, axis: int) -> Array:
        """The positions of the voxel centres along one axis."""
        return self.origin[axis] + self.voxel_size[axis] * np.arange(self.shape[axis])

    @property
    def affine(self) -> Array:
        """The matrix from a voxel's indices `(i, j, k, 1)` to its centre in mm. For a 2-D grid it is 3x3."""
        affine = np.diag([*self.voxel_size, 1.0])
        affine[:-1, -1] = self.origin
        return affine


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """A PET scanner: rings of detectors on a cylinder. Lengths are in mm.

    `radius` includes the mean depth of interaction. `view_offset` turns view 0, in radians.
    `gaps` lists the places in each ring that are counted as detectors but hold no crystal.

    Examples:
        >>> from mkrem_plugin import Scanner
        >>> scanner = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
        >>> scanner.rings * scanner.ring_spacing  # the axial field of view
        260.0
    """

    rings: int
    detectors_per_ring: int
    radius: float
    ring_spacing: float
    view_offset: float = 0.0
    name: str = ""
    gaps: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for field in ("rings", "detectors_per_ring", "radius", "ring_spacing"):
            if not 0 < getattr(self, field) < math.inf:
                words = field.replace("_", " ")
                raise InputError(f"the scanner's {words} must be positive, not {getattr(self, field)}")
        if not math.isfinite(self.view_offset):
            raise InputError(f"the scanner's view offset must be finite, not {self.view_offset}")
        if not all(0 <= gap < self.detectors_per_ring for gap in self.gaps):
            raise InputError(f"the scanner's gaps must be among its {self.detectors_per_ring} detectors")


@dataclass(frozen=True, kw_only=True)
class TimeOfFlight:
    """The time-of-flight (TOF) bins along an LOR, in mm. They rise from start to end, centred on its midpoint.

    `sigma` is the standard deviation of the timing resolution, not its FWHM.

    Bin `k` has its centre at `(k - (bins - 1) / 2) * bin_width`. It gets the part of a Gaussian around the
    annihilation that falls within it.

    Examples:
        >>> from mkrem_plugin.geometry import FWHM_PER_SIGMA, MM_PER_PICOSECOND, TimeOfFlight
        >>> sigma = 400 * MM_PER_PICOSECOND / FWHM_PER_SIGMA  # a resolution of 400 ps
        >>> round(TimeOfFlight(bins=13, bin_width=47.0, sigma=sigma).sigma, 1)
        25.5
    """

    bins: int
    bin_width: float
    sigma: float

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in (self.bins, self.bin_width, self.sigma)):
            raise InputError(f"time of flight needs positive bins, bin width and resolution, not {self}")


@dataclass(frozen=True, order=True)
class Segment:
    """A segment of a sinogram: the planes that share a range of ring differences.

    Its LORs are modelled at the mean ring difference. With one ring difference the planes lie a ring spacing
    apart, and with several half of that.

    Examples:
        >>> from mkrem_plugin.geometry import Segment
        >>> Segment(6, 16, planes=115).mean_ring_difference
        11.0
    """

    min_ring_difference: int
    max_ring_difference: int
    planes: int

    @property
    def mean_ring_difference(self) -> float:
        return (self.min_ring_difference + self.max_ring_difference) / 2

    @property
    def plane_step(self) -> int:
        """The distance between its planes, in half ring spacings."""
        return 2 if self.min_ring_difference == self.max_ring_difference else 1


@dataclass(frozen=True, kw_only=True)
class SinogramLayout:
    """The bins of a sinogram, indexed `[plane, view, bin]`, or `[TOF bin, plane, view, bin]`.

    Planes run through the segments in the order given; the readers give them by rising ring difference.
    `arc_bin_size` is the bin spacing in mm of an arc-corrected sinogram, and `None` otherwise.

    Without arc correction, the LOR of bin `b` passes the axis at a distance of
    `radius * sin(pi * (b - bins // 2) / detectors_per_ring)` mm.

    Examples:
        >>> from mkrem_plugin import Scanner, SinogramLayout
        >>> mmr = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
        >>> SinogramLayout.from_span(mmr, bins=344, span=11, max_ring_difference=60).shape
        (837, 252, 344)
    """

    scanner: Scanner
    segments: tuple[Segment, ...]
    views: int
    bins: int
    arc_bin_size: float | None = None
    tof: TimeOfFlight | None = None

    def __post_init__(self) -> None:
        if not self.segments or min(self.views, self.bins, *(each.planes for each in self.segments)) < 1:
            raise InputError("a sinogram needs at least one segment, plane, view and bin")
        for each in self.segments:
            low, high, rings = each.min_ring_difference, each.max_ring_difference, self.scanner.rings
            if not -rings < low <= high < rings:
                raise InputError(f"ring differences {low} to {high} do not fit a scanner of {rings} rings")
        if self.arc_bin_size is None:
            fits = self.bins // 2 < self.scanner.detectors_per_ring / 2
        else:
            fits = self.arc_bin_size > 0 and self.bins // 2 * self.arc_bin_size < self.scanner.radius
        if not fits:
            raise InputError(f"{self.bins} tangential bins do not fit inside the scanner's ring")

    @classmethod
    def from_span(
        cls,
        scanner: Scanner,
        *,
        bins: int,
        span: int = 1,
        max_ring_difference: int | None = None,
        views: int | None = None,
        tof: TimeOfFlight | None = None,
    ) -> "SinogramLayout":
        """The layout of an axial compression `span`. By default it has every view and ring difference.

        An even span has one more ring difference in its middle segment, as GE's span 2 has.
        """
        largest = scanner.rings - 1 if max_ring_difference is None else max_ring_difference
        span = whole_number(span, "the span")
        if span // 2 > largest:
            raise InputError(
                f"a span of {span} needs ring differences up to {span // 2}, but they end at {largest}"
            )
        outer = [(low, min(low + span - 1, largest)) for low in range(span // 2 + 1, largest + 1, span)]
        segments = []
        for low, high in [*((-high, -low) for low, high in outer[::-1]), (-(span // 2), span // 2), *outer]:
            nearest = max(low, -high, 0)
            planes = scanner.rings - nearest if low == high else 2 * (scanner.rings - nearest) - 1
            segments.append(Segment(low, high, planes))
        views = scanner.detectors_per_ring // 2 if views is None else views
        return cls(scanner=scanner, segments=tuple(segments), views=views, bins=bins, tof=tof)

    @property
    def planes(self) -> int:
        return sum(segment.planes for segment in self.segments)

    @property
    def shape(self) -> Shape:
        spatial = (self.planes, self.views, self.bins)
        return spatial if self.tof is None else (self.tof.bins, *spatial)

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost LORs pass."""
        return float(np.abs(self.bin_positions()).max())

    @property
    def central_bin_width(self) -> float:
        """In mm. Without arc correction, the bins further out are narrower."""
        return self.arc_bin_size or math.pi * self.scanner.radius / self.scanner.detectors_per_ring

    def segment_planes(self) -> list[slice]:
        """The planes of each segment."""
        stops = list(accumulate(segment.planes for segment in self.segments))
        return [slice(stop - each.planes, stop) for each, stop in zip(self.segments, stops, strict=True)]

    def bin_positions(self) -> Array:
        """Each tangential bin's signed distance from the axis."""
        offsets = np.arange(self.bins) - self.bins // 2
        if self.arc_bin_size is not None:
            return offsets * self.arc_bin_size
        return self.scanner.radius * np.sin(math.pi * offsets / self.scanner.detectors_per_ring)

    def view_angles(self) -> Array:
        """The angle from the x axis to each view's tangential direction.

        A mashed view lies amid its parts. Views that are no whole fraction of the scanner's start at its first.
        """
        detectors = self.scanner.detectors_per_ring
        parts, rest = divmod(detectors, 2 * self.views)
        mashing_offset = 0 if rest else (parts - 1) * math.pi / detectors
        return math.pi * np.arange(self.views) / self.views + self.scanner.view_offset + mashing_offset

    def plane_positions(self) -> Array:
        """The z of each plane's midpoint."""
        steps = [(np.arange(each.planes) - (each.planes - 1) / 2) * each.plane_step for each in self.segments]
        return np.concatenate(steps) * self.scanner.ring_spacing / 2

    def plane_drops(self) -> Array:
        """How far each plane's LORs fall in z from their start to their end."""
        drops = [each.mean_ring_difference * self.scanner.ring_spacing for each in self.segments]
        return np.repeat(drops, [each.planes for each in self.segments])

    def endpoints(self, plane: Array, view: Array, tangential_bin: Array) -> tuple[Array, Array]:
        """The start and end points, each `[..., 3]`, of the LORs of these bins. The indices broadcast."""
        distance, angle = self.bin_positions()[tangential_bin], self.view_angles()[view]
        half_length = np.sqrt(self.scanner.radius**2 - distance**2)
        cos, sin = np.cos(angle), np.sin(angle)
        middle = (distance * cos, distance * sin, self.plane_positions()[plane])
        reach = (half_length * sin, -half_length * cos, -self.plane_drops()[plane] / 2)
        centre, half = (np.stack(np.broadcast_arrays(*parts), axis=-1) for parts in (middle, reach))
        return (centre - half).astype(np.float32), (centre + half).astype(np.float32)


def layout_differences(first: SinogramLayout, second: SinogramLayout) -> list[str]:
    """A phrase for each difference, such as "views: 64 against 32". Names and rounding do not count.

    Examples:
        >>> from mkrem_plugin.geometry import Scanner, SinogramLayout, layout_differences
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> layout_differences(layout, SinogramLayout.from_span(scanner, bins=9, views=8))
        ['views: 16 against 8']
    """
    others = _measures(second)
    differences = [
        f"{name}: {value:g} against {others[name]:g}"
        for name, value in _measures(first).items()
        if name in others and not _same(value, others[name])
    ]
    if (first.arc_bin_size is None) != (second.arc_bin_size is None):
        differences.append(f"only the {'first' if first.arc_bin_size else 'second'} is arc-corrected")
    if len(first.segments) == len(second.segments):
        unequal = [(a, b) for a, b in zip(first.segments, second.segments, strict=True) if a != b]
        differences += [f"a segment of {_words(a)} against {_words(b)}" for a, b in unequal[:1]]
    return differences


def _same(first: float, second: float) -> bool:
    if isinstance(first, int) and isinstance(second, int):
        return first == second
    return math.isclose(first, second, rel_tol=1e-4, abs_tol=1e-3)


def _words(segment: Segment) -> str:
    differences = f"{segment.min_ring_difference} to {segment.max_ring_difference}"
    return f"{segment.planes} planes with ring differences {differences}"


def _measures(layout: SinogramLayout) -> dict[str, float]:
    scanner = layout.scanner
    measures = {
        "rings": scanner.rings,
        "detectors in a ring": scanner.detectors_per_ring,
        "radius in mm": scanner.radius,
        "ring spacing in mm": scanner.ring_spacing,
        "view offset in degrees": math.degrees(scanner.view_offset),
        "segments": len(layout.segments),
        "views": layout.views,
        "tangential bins": layout.bins,
        "TOF bins": layout.tof.bins if layout.tof else 0,
    }
    if layout.arc_bin_size:
        measures["bin size in mm"] = layout.arc_bin_size
    if layout.tof:
        measures |= {"TOF bin width in mm": layout.tof.bin_width, "timing sigma in mm": layout.tof.sigma}
    return measures


@dataclass(frozen=True, init=False)
class RigidMove:
    """A rotation about a centre, and then a translation.

    It takes the point `p` to `R (p - centre) + centre + translation`, in whatever frame the points are given.

    Attributes:
        rotation: The axis of `R` times its angle in degrees, right-handed. For small angles these are the
            turns about x, y and z.
        translation: How far the centre moves, in mm.
        centre: What the rotation turns about, in mm.

    Examples:
        >>> from mkrem_plugin import RigidMove
        >>> nod = RigidMove(rotation=(0, 0, 90), translation=(0, 0, 5), centre=(10, 0, 0))
        >>> nod([11, 0, 0]).round(6).tolist()
        [10.0, 1.0, 5.0]
    """

    rotation: Vector
    translation: Vector
    centre: Vector

    def __init__(
        self,
        rotation: Sequence[float] | Array = (0, 0, 0),
        translation: Sequence[float] | Array = (0, 0, 0),
        centre: Sequence[float] | Array = (0, 0, 0),
    ) -> None:
        for name, given in (("rotation", rotation), ("translation", translation), ("centre", centre)):
            values = np.asarray(given, dtype=float)
            if values.shape != (3,) or not np.isfinite(values).all():
                raise InputError(f"a rigid move's {name} must be 3 finite numbers, not {given}")
            object.__setattr__(self, name, tuple(values.tolist()))

    @classmethod
    def from_matrix(
        cls, matrix: Sequence[Sequence[float]] | Array, centre: Sequence[float] | Array = (0, 0, 0)
    ) -> "RigidMove":
        """The move of a 4x4 matrix, described about `centre`. One that scales, shears or mirrors is refused."""
        matrix = np.asarray(matrix, dtype=float)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise InputError("a rigid move's matrix must be 4x4 and finite")
        rotation = matrix[:3, :3]
        faults = np.append(rotation @ rotation.T - np.eye(3), matrix[3] - (0, 0, 0, 1))
        if np.abs(faults).max() > _RIGID_WITHIN or np.linalg.det(rotation) < 0:
            raise InputError("the matrix scales, shears or mirrors, so it is no rigid move")
        translation = rotation @ centre + matrix[:3, 3] - centre
        return cls(rotation_class().from_matrix(rotation).as_rotvec(degrees=True), translation, centre)

    @property
    def matrix(self) -> Array:
        """4x4, for the column `(x, y, z, 1)`."""
        matrix = np.eye(4)
        matrix[:3, :3] = rotation_class().from_rotvec(self.rotation, degrees=True).as_matrix()
        matrix[:3, 3] = np.add(self.centre, self.translation) - matrix[:3, :3] @ self.centre
        return matrix

    @property
    def angle(self) -> float:
        """In degrees."""
        return float(np.linalg.norm(self.rotation))

    @property
    def shift(self) -> float:
        """How far the centre moves, in mm."""
        return float(np.linalg.norm(self.translation))

    def __call__(self, points: Sequence[float] | Array, /) -> Array:
        """Where points of shape `[..., 3]` go."""
        matrix = self.matrix
        return np.asarray(np.asarray(points) @ matrix[:3, :3].T + matrix[:3, 3])

    def __matmul__(self, first: "RigidMove") -> "RigidMove":
        """`first`, and then this move. The result is described about the centre of `first`."""
        return RigidMove.from_matrix(self.matrix @ first.matrix, first.centre)

    def inverse(self) -> "RigidMove":
        """The move back, about the same centre."""
        return RigidMove.from_matrix(np.linalg.inv(self.matrix), self.centre)

    def mean_displacement(self, points: Array) -> float:
        """How far points of shape `[..., 3]` move on average, in mm."""
        return float(np.linalg.norm(self(points) - points, axis=-1).mean())


def rotation_class() -> Any:
    """SciPy's `Rotation`, whose import would take a fifth of a short command's time."""
    from scipy.spatial.transform import Rotation

    return Rotation
