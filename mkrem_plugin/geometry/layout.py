"""Which line in the scanner each sinogram bin stands for. The conventions are STIR's."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry.scanner import Scanner, TimeOfFlight


@dataclass(frozen=True, order=True)
class Segment:
    """The planes that share a range of ring differences.

    Its lines are modelled at the mean ring difference. With one ring difference the planes lie a ring spacing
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
    """The bins of a sinogram, indexed `[plane, view, bin]`, or `[timing bin, plane, view, bin]`.

    Planes run through the segments in the order given; the readers give them by rising ring difference.
    `arc_bin_size` is the bin spacing in mm of an arc-corrected sinogram, and `None` otherwise.

    Without arc correction, the line of bin `b` passes the axis at a distance of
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
            if (
                not -self.scanner.rings
                < each.min_ring_difference
                <= each.max_ring_difference
                < self.scanner.rings
            ):
                raise InputError(
                    f"ring differences {each.min_ring_difference} to {each.max_ring_difference} "
                    f"do not fit a scanner of {self.scanner.rings} rings"
                )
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
        """How far from the axis the outermost lines pass."""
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
        half_ring = self.scanner.ring_spacing / 2
        return np.concatenate(
            [
                (np.arange(each.planes) - (each.planes - 1) / 2) * each.plane_step * half_ring
                for each in self.segments
            ]
        )

    def plane_drops(self) -> Array:
        """How far each plane's lines fall in z from their start to their end."""
        drops = [each.mean_ring_difference * self.scanner.ring_spacing for each in self.segments]
        return np.repeat(drops, [each.planes for each in self.segments])

    def endpoints(self, plane: Array, view: Array, tangential_bin: Array) -> tuple[Array, Array]:
        """The start and end points, each `[..., 3]`, of the lines of these bins. The indices broadcast."""
        distance, angle = self.bin_positions()[tangential_bin], self.view_angles()[view]
        half_length = np.sqrt(self.scanner.radius**2 - distance**2)
        cos, sin = np.cos(angle), np.sin(angle)
        middle = (distance * cos, distance * sin, self.plane_positions()[plane])
        reach = (half_length * sin, -half_length * cos, -self.plane_drops()[plane] / 2)
        centre, half = (np.stack(np.broadcast_arrays(*parts), axis=-1) for parts in (middle, reach))
        return (centre - half).astype(np.float32), (centre + half).astype(np.float32)
