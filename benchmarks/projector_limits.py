"""How near the projectors' hot loops come to the machine's arithmetic and memory limits."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from measure import arithmetic_limit, best_time, memory_limit
from projector_cases import Scan

from mkrem_plugin.projectors import ListModeProjector, SinogramProjector
from mkrem_plugin.projectors.sinogram import LorProjector

COLUMNS = ["Loop", "GFLOP/s", "% of arithmetic limit", "GB/s", "% of memory limit"]
NOTE = (
    "The arithmetic limit is BLAS's matrix product. The memory limit is BLAS reading, in order, an array as large "
    "as the loop's.\nBytes are those of the voxels that a loop asks for, so reuse in a nearer cache can pass 100%."
)

_RAY_OPERATIONS = 17  # for one sample: its position, tof weight, three interpolations and the sum
_RAY_BYTES = 2 * 64  # its four voxels lie in two cache lines


def hot_loops(events: int) -> list[list[Any]]:
    """Rows of `COLUMNS`, for a process of one thread."""
    peak, rows = arithmetic_limit(), []

    def add(name: str, loop: Any, operations: float, moved: float, working_set: int) -> None:
        loop()
        seconds = best_time(loop)
        speed, rate = float(operations / seconds), float(moved / seconds)
        rows.append(
            [name, speed / 1e9, 100 * speed / peak, rate / 1e9, 100 * rate / memory_limit(working_set)]
        )

    for name, scan in (("span 11", Scan()), ("span 1", Scan(span=1)), ("TOF", Scan(tof=True))):
        _, lines = SinogramProjector(scan.layout, scan.grid)._batches(range(20, 28))[0]
        columns, bins = (
            lines.working.from_image(scan.image(), scan.grid.shape),
            np.ones(lines.out_shape, np.float32),
        )
        work = (*_line_work(lines), columns.nbytes)
        add(f"Sinogram, {name}, forward", partial(lines.project, columns, bins), *work)
        add(f"Sinogram, {name}, back", partial(lines.back_project, bins, columns), *work)

    scan = replace(Scan(), views=84)
    sinogram = np.ones(scan.layout.shape, np.float32)
    select = SinogramProjector(scan.layout, scan.grid).subsets(1)[0].select
    add(
        "Reordering a sinogram",
        partial(select, sinogram),
        0,
        2 * select(sinogram).nbytes,
        2 * sinogram.nbytes,
    )

    scan = Scan(span=1, tof=True)
    (start, end, timing_bins), image = scan.lines(events), scan.image()
    rays: Any = ListModeProjector(start, end, scan.grid, tof=scan.layout.tof, tof_bins=timing_bins)._lors
    samples = float(np.sum(rays.rays["last"] - rays.rays["first"]))
    work = (samples * _RAY_OPERATIONS, samples * _RAY_BYTES, image.nbytes)
    add("List mode, TOF, forward", partial(rays, image), *work)
    add("List mode, TOF, back", partial(rays.adjoint, rays(image)), *work)
    return rows


def _line_work(lines: LorProjector) -> tuple[float, float]:
    """Estimates of the operations in one projection, and of the bytes of image that it reads."""
    paths, shifts, tof = lines.paths, lines.planes.shifts, lines.planes.tof
    voxels = np.sum((paths["last"] - paths["first"]) * (paths["width"] + 1.0)) * lines.working.shape[2]
    ends = paths["along"] + paths["along_step"] * np.stack([paths["first"], paths["last"] - 1])
    low, high = np.sort(ends * shifts.node_density + shifts.nodes // 2, axis=0).astype(int)
    lengths = shifts.segments["length"]
    products = 2 * voxels + np.sum(lengths @ (shifts.by_segment[:, high + 2] - shifts.by_segment[:, low]))
    if tof is not None:
        products += np.sum(high + 2 - low) * lengths.sum() * 2 * tof.reach / tof.bin_width
    return 2 * products, 4 * voxels
