from mkrem_plugin.geometry import Scanner, Segment, SinogramLayout


def test_an_even_span_widens_the_middle_segment():
    scanner = Scanner(rings=5, detectors_per_ring=8, radius=100, ring_spacing=4)
    segments = SinogramLayout.from_span(scanner, bins=5, span=2).segments
    assert segments[2:] == (Segment(-1, 1, 9), Segment(2, 3, 5), Segment(4, 4, 1))
    assert segments[:2] == (Segment(-4, -4, 1), Segment(-3, -2, 5))
