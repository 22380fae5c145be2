"""The order of a sinogram's bins in its file."""

from dataclasses import dataclass

from mkrem_adapters.formats.mapped import Block
from mkrem_plugin.geometry import SinogramLayout


@dataclass(frozen=True)
class Arrangement:
    """`timing_bins` and `segments` are the layout's indices in the file's order, slowest first.

    Within a segment the views are slower than the planes if `by_view`, and else faster.
    """

    layout: SinogramLayout
    timing_bins: tuple[int, ...]
    segments: tuple[int, ...]
    by_view: bool

    @classmethod
    def rising(cls, layout: SinogramLayout) -> "Arrangement":
        """What STIR writes by default."""
        timing_bins = layout.tof.bins if layout.tof else 1
        return cls(layout, tuple(range(timing_bins)), tuple(range(len(layout.segments))), by_view=True)

    def stored_planes(self) -> list[int]:
        """The layout's planes in the file's order."""
        planes, by_segment = range(self.layout.planes), self.layout.segment_planes()
        return [plane for segment in self.segments for plane in planes[by_segment[segment]]]

    def blocks(self, offset: int, item_size: int) -> list[Block]:
        row, views = self.layout.bins * item_size, self.layout.views
        segment_planes = self.layout.segment_planes()
        blocks = []
        for timing_bin in self.timing_bins:
            for segment in self.segments:
                planes = self.layout.segments[segment].planes
                strides = (row, planes * row) if self.by_view else (views * row, row)
                blocks.append(Block(timing_bin, segment_planes[segment], offset, (*strides, item_size)))
                offset += planes * views * row
        return blocks


def outwards(count: int, first_step: int) -> tuple[int, ...]:
    """An odd count of indices from the middle one, to alternate sides: Siemens' order."""
    return tuple(
        count // 2 + (place + 1) // 2 * first_step * (1 if place % 2 else -1) for place in range(count)
    )
