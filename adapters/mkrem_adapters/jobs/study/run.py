"""From options to a folder of results."""

import csv
import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mkrem_adapters.formats.output import staged
from mkrem_adapters.jobs.outcome import Outcome
from mkrem_adapters.jobs.study.figures import draw_figures
from mkrem_adapters.jobs.study.maps import read_phantom
from mkrem_adapters.runs.checkpoint import MANIFEST, FolderCheckpoint
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation import Phantom, brain_phantom
from mkrem_plugin.evaluation.plan import FULL, QUICK, Row
from mkrem_plugin.evaluation.study import steps, study
from mkrem_plugin.reconstruction.monitor import Monitor, Progress


def run_study(
    output: Path,
    *,
    quick: bool = False,
    realisations: int | None = None,
    seed: int = 0,
    grey: Path | None = None,
    white: Path | None = None,
    csf: Path | None = None,
    guide: Path | None = None,
    slice_index: int | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Run the study in the folder `output`, or carry on with one that was stopped there.

    Args:
        quick: Coarser voxels and fewer runs.
        seed: Draws the noise.
        grey, white, csf: Maps of tissue fractions, in place of the built-in phantom.
        guide: Their MR image. By default one is made from the maps.
        slice_index: Their axial slice, from 0 at the bottom. By default the one with most white matter.
    """
    plan = QUICK if quick else FULL
    plan = replace(plan, seed=seed, realisations=plan.realisations if realisations is None else realisations)
    if grey and white:
        phantom = read_phantom(grey, white, csf, guide, slice_index, plan.grid.voxel_size[0])
    elif grey or white or csf or guide or slice_index is not None:
        raise InputError("A study on your own brain needs both maps. Give --grey and --white.")
    else:
        phantom = brain_phantom(plan.grid)
    folder = Path(output)
    run = {"command": "study", "quick": quick, "realisations": plan.realisations, "seed": seed}
    checkpoint = _finished_runs(folder, run | {"brain": _digest(phantom) if grey else "built in"})
    with _hushed():
        findings = study(phantom, plan, progress=progress, checkpoint=checkpoint)
    with staged(folder / "images.png") as scratch:
        for name, figure in steps(
            Monitor(progress), "Drawing", list(draw_figures(phantom, findings).items())
        ):
            figure.savefig(scratch.with_name(f"{name}.png"), dpi=100)
        for name, rows in findings.tables.items():
            _write_csv(scratch.with_name(f"{name}.csv"), rows)
        names = sorted(path.name for path in scratch.parent.iterdir() if path != scratch)
    table = tuple(
        {
            "counts": f"{row['counts']:,}",
            "method": row["method"],
            "MSE": row["mse"],
            "lesion recovery": row["recovery"],
        }
        for row in findings.tables["comparison"]
    )
    return Outcome(tuple(folder / name for name in (scratch.name, *names)), table)


def _finished_runs(folder: Path, run: Mapping[str, object]) -> FolderCheckpoint:
    runs = folder / "runs"
    if not (runs / MANIFEST).exists() and any(path.suffix in (".csv", ".png") for path in folder.glob("*")):
        raise InputError(f"{folder}: the study could overwrite files in this folder. Choose a new one.")
    return FolderCheckpoint(runs, run)


@contextmanager
def _hushed() -> Iterator[None]:
    """Hundreds of reconstructions would each log their settings, and warn of guides that are flawed on purpose."""
    logger = logging.getLogger("mkrem_plugin.reconstruction")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _digest(phantom: Phantom) -> str:
    images = (phantom.grey, phantom.white, phantom.guide, phantom.attenuation)
    return "maps " + hashlib.sha256(b"".join(image.tobytes() for image in images)).hexdigest()[:16]


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(f"{value:.6g}" if isinstance(value, float) else value for value in row.values())
