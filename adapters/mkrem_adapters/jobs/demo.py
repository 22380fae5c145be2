"""`mkrem demo`: a low-count scan of a phantom, reconstructed three ways. It needs no file.

It also writes the files of a small simulated 3-D scan, on which a newcomer can try every command.
"""

import logging
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mkrem_adapters.data import Acquisition, Volume
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.formats.placement import grid_of
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.formats.tables import write_table
from mkrem_adapters.jobs import figures
from mkrem_adapters.runs.log import Outcome, step
from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import Phantom, brain_phantom, lesion_recovery, mse
from mkrem_plugin.evaluation.bench import FILTERED, KEM, Bench, Method, Search, follow, stopped
from mkrem_plugin.evaluation.simulation import require_counts
from mkrem_plugin.evaluation.study import Row, require_seed
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout
from mkrem_plugin.method.monitor import Monitor, Progress
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector
from mkrem_plugin.threads import in_parallel

log = logging.getLogger(__name__)

_GRID = ImageGrid((72, 84, 31), 2.5)
_SCANNER = Scanner(rings=16, detectors_per_ring=192, radius=170.0, ring_spacing=5.0)
_TRUES, _BACKGROUND, _PSF_FWHM = 3e6, 1e6, 4.0
_POSITION = "HFS"
_OURS, _SCAN = "MKREM", "demo-scan"
_LESION_MM = 14.0  # the counts can show this one; the study has one of 10 mm, at their limit
_FILE_NAMES = {FILTERED.name: "mlem-filter", KEM.name: "kem", _OURS: "mkrem"}


def run_demo(
    output: Path, *, counts: float = 64_000, seed: int = 0, progress: Progress | None = None
) -> Outcome:
    """Write `demo.png`, `demo-*.nii.gz` and `demo-scan/` into the folder `output`. The seed draws the noise.

    The rivals get the settings that come closest to the truth. MKREM gets its defaults.
    """
    require_counts(counts)
    require_seed(seed)
    picture = Path(output) / "demo.png"
    check_writable(picture)
    monitor = Monitor(progress)
    with step(monitor.report, "Simulating the scan"):
        bench = Bench(brain_phantom().with_lesion(diameter=_LESION_MM), counts, seed)
    # On a first run the scan and MKREM spend most of their time compiling, so the rivals run beside them.
    tasks: list[Callable[[], Any]] = [
        partial(_at_its_best, KEM, bench, monitor),
        lambda: (simulate_demo_scan(seed), bench.reconstruct(0)),
        partial(_at_its_best, FILTERED, bench, monitor),
    ]
    with step(monitor.report, "Reconstructing, and finding the rivals' best settings"):
        kem, (scan, result), filtered = in_parallel(operator.call, tasks)
    phantom, images = bench.phantom, {FILTERED.name: filtered, KEM.name: kem, _OURS: result.image}
    saved = {"truth": phantom.activity, "guide": phantom.guide, "pet-only": np.asarray(result.pet_only)}
    saved |= {_FILE_NAMES[name]: image for name, image in images.items()}
    volumes = {f"demo-{name}.nii.gz": _volume(phantom, image, name) for name, image in saved.items()}
    for name in volumes:
        check_writable(picture.with_name(name))
    with step(monitor.report, "Writing"), staged(picture) as scratch:
        scan.write(picture.with_name(_SCAN))
        _comparison(phantom, images, counts).savefig(scratch, dpi=120)
        for name, volume in volumes.items():
            write_image(volume, picture.with_name(name))
    table: tuple[Row, ...] = tuple(
        {
            "method": name,
            "MSE": mse(image, phantom.activity),
            "lesion recovery": lesion_recovery(image, phantom.activity, phantom.lesion),
        }
        for name, image in images.items()
    )
    return Outcome((picture, *map(picture.with_name, [*volumes, _SCAN])), table)


def _at_its_best(method: Method, bench: Bench, monitor: Monitor) -> Array:
    search = Search(bench, method, monitor)
    best = search.plain(search.best())
    run = follow(bench, best, 1)
    log.info("%s at its best: %s", method.name, stopped(best, run["errors"]))
    return np.asarray(run["images"][0])


def _volume(phantom: Phantom, image: Array, name: str) -> Volume:
    """The phantom's axes are RAS already."""
    grid = phantom.grid
    affine = np.diag([*grid.voxel_size, grid.voxel_size[0], 1.0])
    affine[:2, 3] = grid.origin
    return Volume(image[:, :, None], affine, modality="MR" if name == "guide" else "PT")


def _comparison(phantom: Phantom, images: Mapping[str, Array], counts: float) -> Figure:
    figure, (upper, lower) = figures.panels(phantom, 2, len(images) + 1, margin=0.9)
    activity = figures.show_activity(upper[0], phantom, phantom.activity)
    upper[0].set_title(f"Truth\nscan of {counts:,.0f} counts", fontsize=10)
    figures.show_guide(lower[0], phantom)
    lower[0].set_title("MR guide: no lesion", fontsize=10)
    for (name, image), above, below in zip(images.items(), upper[1:], lower[1:], strict=True):
        figures.show_activity(above, phantom, image)
        above.set_title(
            f"{name}\n{'default settings' if name == _OURS else 'tuned on the truth'}", fontsize=10
        )
        error = figures.show_error(below, phantom, image)
        below.set_title(figures.scores_text(phantom, image), fontsize=10)
    figure.colorbar(activity, ax=upper, label="Activity", pad=0.01)
    figure.colorbar(error, ax=lower, label="Image minus truth", pad=0.01)
    return figure


@dataclass(frozen=True)
class DemoScan:
    """Sinograms, a mu-map, a T1, labels and the truth, each by its file's name."""

    layout: SinogramLayout
    sinograms: dict[str, Array]
    images: dict[str, Volume]
    regions: list[str]

    def write(self, folder: Path) -> None:
        for name, volume in self.images.items():
            write_image(volume, folder / f"{name}.nii.gz")
        names = [{"index": index, "name": name} for index, name in enumerate(self.regions, 1)]
        write_table(folder / "dseg.tsv", names)
        acquisition = Acquisition(patient_position=_POSITION)
        for name, values in self.sinograms.items():
            write_sinogram(
                values.astype(np.float32), self.layout, folder / f"{name}.hs", acquisition=acquisition
            )


def simulate_demo_scan(seed: int) -> DemoScan:
    """A 3-D scan whose factors make the image come out in the truth's units."""
    phantom, random = brain_phantom(_GRID), np.random.default_rng(seed)
    affine = _GRID.affine
    affine[2, 3] = -(_SCANNER.rings - 1) * _SCANNER.ring_spacing  # the top is in ring 0
    regions = _regions(phantom)
    labels = np.select(list(regions.values()), range(1, len(regions) + 1))
    images = {
        "truth": Volume(phantom.activity, affine, modality="PT"),
        "t1": Volume(phantom.guide, affine, modality="MR"),
        "mu": Volume(10 * phantom.attenuation, affine),
        "dseg": Volume(labels.astype(np.float32), affine),
    }
    layout = SinogramLayout.from_span(_SCANNER, bins=95, span=3, max_ring_difference=7)
    placement = grid_of(images["truth"], layout, _POSITION)
    project = SinogramProjector(layout, placement.grid)
    blur = GaussianBlur(placement.grid.shape, placement.grid.voxel_size, _PSF_FWHM)
    survival = np.exp(-project(placement.data_of(images["mu"]) / 10))
    trues = survival * project(blur(placement.data_of(images["truth"])))
    efficiencies = random.uniform(0.8, 1.2, layout.shape) * _TRUES / trues.sum(dtype=float)
    background = np.full(layout.shape, _BACKGROUND / trues.size)
    sinograms = {
        "prompts": random.poisson(efficiencies * trues + background),
        "efficiencies": efficiencies,
        "background": background,
    }
    return DemoScan(layout, sinograms, images, list(regions))


def _regions(phantom: Phantom) -> dict[str, Array]:
    """The masks of the labels. A voxel belongs to the first that holds it."""
    is_right = (_GRID.centres(0) > 0)[:, None, None]
    return {
        "Lesion": phantom.lesion,
        "Left grey matter": (phantom.grey > 0.5) & ~is_right,
        "Right grey matter": (phantom.grey > 0.5) & is_right,
        "White matter": phantom.white > 0.5,
    }
