"""Time the built-in projectors, and parallelproj 2 where it is installed.

python benchmarks/projections.py [--quick] [--threads N]
"""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import projector_limits
from measure import GIB, available_threads, best_time, in_fresh_process, print_table, run_main, timed
from projector_cases import HAS_PEER, Scan, peer_events, peer_sinogram

from mkrem_adapters.formats.sinograms import read_sinogram, write_sinogram
from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors import ListModeProjector, Projector, SinogramProjector

SUBSETS = 14
TIMES = ["Set-up s", "Forward + back s", "Peak GiB", "parallelproj s", "Times as fast"]


def round_trip(projectors: list[Projector], image: Array, repeats: int = 3) -> float:
    return best_time(lambda: [each.adjoint(each(image)) for each in projectors], repeats=repeats)


def load_loops(scan: Scan) -> None:
    """Compile them or read them from the cache, so that no case is charged for that."""
    small = replace(scan, views=1, side=8)
    (start, end, timing_bins), tof = small.lines(8), small.layout.tof
    projectors: list[Projector] = [
        SinogramProjector(small.layout, small.grid),
        ListModeProjector.from_bins(small.layout, small.grid, small.events(8)),
        ListModeProjector(start, end, small.grid, tof=tof, tof_bins=timing_bins if tof else None),
    ]
    round_trip(projectors, small.image(), 1)


def whole_sinogram(scan: Scan) -> tuple[float, float, float]:
    """Also the lines times the voxels along a line: the steps of all lines through the image."""
    load_loops(scan)
    projector = SinogramProjector(scan.layout, scan.grid)
    subsets, set_up = timed(lambda: projector.subsets(1))
    paths = subsets[0].projector.paths
    steps = scan.layout.planes * float(np.sum(paths["last"] - paths["first"]))
    return set_up, round_trip([projector], scan.image()), steps


def event_list(scan: Scan, count: int, as_bins: bool) -> tuple[float, float]:
    load_loops(scan)
    if as_bins:
        bins = scan.events(count)
        projector, set_up = timed(lambda: ListModeProjector.from_bins(scan.layout, scan.grid, bins))
    else:
        start, end, timing_bins = scan.lines(count)
        timing: dict[str, Any] = {"tof": scan.layout.tof, "tof_bins": timing_bins} if scan.tof else {}
        projector, set_up = timed(lambda: ListModeProjector(start, end, scan.grid, **timing))
    return set_up, round_trip([projector], scan.image(), 2)


def epoch(scan: Scan, path: Path) -> tuple[float, float, str]:
    """What a reconstruction does: a head's subsets, read from a file, on the bins with counts if they are few."""
    load_loops(scan)

    def prepare() -> list[Projector]:
        whole, counts = SinogramProjector(scan.layout, scan.grid), read_sinogram(path).data
        subsets: Any = whole.restricted(scan.head()).subsets(SUBSETS)
        return [(each.projector.sparsified(each.select(counts) > 0) or each).projector for each in subsets]

    projectors, set_up = timed(prepare)
    share = sum(math.prod(each.out_shape) for each in projectors) / math.prod(scan.layout.shape)
    return set_up, round_trip(projectors, scan.image()), f"{share:.1%}"


def write_counts(scan: Scan, count: int, path: Path) -> None:
    counts = np.bincount(scan.events(count), minlength=math.prod(scan.layout.shape))
    write_sinogram(counts.astype(np.float32).reshape(scan.layout.shape), scan.layout, path)


def compared(threads: int, ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> tuple[list[Any], Any]:
    """The `TIMES` of one case, and all that ours returned."""
    result, memory = in_fresh_process(*ours, threads=threads)
    peer = in_fresh_process(*theirs, threads=threads).result if HAS_PEER else None
    return [*result[:2], memory / GIB, peer, peer and peer / result[1]], result


def report_sinograms(base: Scan, threads: int, peer_views: int) -> None:
    cases = {
        "Span 11, 172x172x127": base,
        "344x344x127, same voxels": replace(base, side=344),
        "344x344x127, half as wide": replace(base, side=344, voxel_size=base.voxel_size / 2),
        "Span 1": replace(base, span=1),
        "TOF, 27 bins": replace(base, tof=True, views=max(base.views // 12, peer_views)),
    }
    rows = []
    for name, scan in cases.items():
        times, (_, seconds, work) = compared(
            threads, (whole_sinogram, scan), (peer_sinogram, scan, peer_views)
        )
        rows.append([name, scan.views, *times, 1e12 * seconds / work])
    title = f"Whole sinograms. parallelproj is timed on {peer_views} views, and scaled to all."
    title += "\nA step is one voxel along one line."
    print_table(title, ["Case", "Views", *TIMES, "ps a step"], rows)


def report_epochs(scan: Scan, threads: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "counts.hs")
        for count in (total * scan.views // 252 for total in (30_000_000, 300_000)):
            in_fresh_process(write_counts, scan, count, path)
            (set_up, seconds, share), memory = in_fresh_process(epoch, scan, path, threads=threads)
            rows.append([f"{count:,}", share, set_up, seconds, memory / GIB])
    title = f"One pass over {SUBSETS} subsets of a head, at span 11. The set-up reads the counts from a file."
    print_table(title, ["Counts", "Bins visited", *TIMES[:3]], rows)


def report_events(count: int, threads: int) -> None:
    timed_scan = Scan(span=1, tof=True)
    cases = [
        ("End points, TOF", timed_scan, count // 10, False),
        ("End points, TOF", timed_scan, count, False),
        ("End points", Scan(span=1), count, False),
        ("Sinogram bins, TOF", timed_scan, count, True),
    ]
    rows = [
        [
            name,
            f"{size:,}",
            *compared(threads, (event_list, scan, size, as_bins), (peer_events, scan, size))[0],
        ]
        for name, scan, size, as_bins in cases
    ]
    print_table("List mode.", ["Case", "Events", *TIMES], rows)
    print(f"\nTen times the events take {rows[1][3] / rows[0][3]:.2f} times as long.")


def report_threads(scan: Scan, events: int) -> None:
    cases = {
        "Span 11": (whole_sinogram, scan),
        "List mode, TOF": (event_list, Scan(span=1, tof=True), events, False),
    }
    rows = []
    for name, case in cases.items():
        one, two = (in_fresh_process(*case, threads=threads).result[1] for threads in (1, 2))
        rows.append([name, one, two, one / two])
    print_table(
        "Forward plus back projection.", ["Case", "One thread s", "Two threads s", "Times as fast"], rows
    )


def main(*, quick: bool = False, threads: int | None = None) -> None:
    threads = threads or available_threads()
    scan, events, peer_views = (Scan(views=14), 100_000, 1) if quick else (Scan(), 10_000_000, 4)
    print(f"Projectors on {threads} threads." + ("" if HAS_PEER else " parallelproj 2 is not installed."))
    for tof in (False, True):  # so that no case's peak memory is the compiler's
        in_fresh_process(load_loops, Scan(tof=tof))
    report_sinograms(scan, threads, peer_views)
    report_epochs(scan, threads)
    report_events(events, threads)
    if available_threads() > 1:
        report_threads(scan, events // 10)
    rows = in_fresh_process(projector_limits.hot_loops, max(events // 10, 100_000), threads=1).result
    print_table(f"Hot loops on one thread. {projector_limits.NOTE}", projector_limits.COLUMNS, rows)


if __name__ == "__main__":
    run_main(main, "Time the built-in projectors.")
