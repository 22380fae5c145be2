"""How two sinogram layouts differ."""

import math

from mkrem_plugin.geometry.layout import Segment, SinogramLayout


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
        "timing bins": layout.tof.bins if layout.tof else 0,
    }
    if layout.arc_bin_size:
        measures["bin size in mm"] = layout.arc_bin_size
    if layout.tof:
        measures |= {"timing bin width in mm": layout.tof.bin_width, "timing sigma in mm": layout.tof.sigma}
    return measures
