"""`mkrem study`: the paper's simulation study, written as figures and CSV files.

It runs on the built-in phantom, or on one axial slice of the user's tissue maps.
"""

import csv
import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.output import staged
from mkrem_adapters.jobs.figures import draw_figures
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.checkpoint import MANIFEST, FolderCheckpoint
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Outcome
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.evaluation import Phantom, brain_phantom, phantom_from_maps
from mkrem_plugin.evaluation.study import FULL, QUICK, Row, steps, study
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.method.monitor import Monitor, Progress

log = logging.getLogger(__name__)

_FULL_SCALES = (1, 100, 255)
_MARGIN_MM = 20.0
_BRAIN_MM = (40, 300)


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
        figures = list(draw_figures(phantom, findings).items())
        for name, figure in steps(Monitor(progress), "Drawing", figures):
            figure.savefig(scratch.with_name(f"{name}.png"), dpi=100)
        for name, rows in findings.tables.items():
            _write_csv(scratch.with_name(f"{name}.csv"), rows)
        names = sorted(path.name for path in scratch.parent.iterdir() if path != scratch)
    table = tuple(map(_headline, findings.tables["comparison"]))
    return Outcome(tuple(folder / name for name in (scratch.name, *names)), table)


def read_phantom(
    grey: Path, white: Path, csf: Path | None, guide: Path | None, slice_index: int | None, voxel_size: float
) -> Phantom:
    """A phantom from tissue maps on any grids.

    The slice is counted on the grid of `white`, and is as thick as a voxel is wide.
    """
    volumes = {"grey": _read_map(grey), "white": _read_map(white)}
    volumes |= {"fluid": _read_map(csf)} if csf else {}
    volumes |= {"guide": Inputs().still_image("guide", guide)} if guide else {}
    with blaming(white):
        shape, affine = _slice_through(_upright(volumes["white"]), slice_index, voxel_size)
    paths = {"grey": grey, "white": white, "fluid": csf, "guide": guide}
    images: dict[str, Any] = {}
    for name, volume in volumes.items():
        if not volume.has_position:
            if volume.shape != volumes["white"].shape:
                raise InputError(f"{paths[name]}: the file gives no position. Put it on the grid of {white}.")
            volume = replace(volume, affine=volumes["white"].affine, has_position=True)
        images[name] = resample(volume, (*shape, 1), affine, name=str(paths[name]))[:, :, 0]
    with blaming(grey):
        return phantom_from_maps(ImageGrid(shape, voxel_size), **images)


def _read_map(path: Path) -> Volume:
    """Segmentation tools save fractions, percentages or bytes, and some put NaN outside the brain."""
    volume = Inputs().still_image("map", path)
    values = np.where(np.isnan(volume.data), 0, volume.data).astype(np.float32)
    least, most = float(values.min()), float(values.max())
    scale = next(
        (scale for scale in _FULL_SCALES if 0.75 < most / scale < 1.2 and least > -0.2 * scale), None
    )
    if scale is None:
        raise InputError(
            f"{path}: the values run from {least:.4g} to {most:.4g}, so they are not fractions of one tissue. "
            "Give a map from 0 to 1, to 100 or to 255."
        )
    return replace(volume, data=np.clip(values / scale, 0, 1))


def _upright(volume: Volume) -> Volume:
    """With the axes in the order and direction nearest to RAS."""
    turn = orientations.io_orientation(volume.affine)
    affine = volume.affine @ orientations.inv_ornt_aff(turn, volume.shape)
    return replace(volume, data=orientations.apply_orientation(volume.data, turn), affine=affine)


def _slice_through(white: Volume, index: int | None, voxel_size: float) -> tuple[tuple[int, int], Array]:
    """The shape and affine of a grid around the brain."""
    if index is None:
        index = int(white.data.sum(axis=(0, 1)).argmax())
        log.info("Using axial slice %d, which has the most white matter.", index)
    if not 0 <= index < white.shape[2]:
        raise InputError(f"there is no slice {index}. Choose one from 0 to {white.shape[2] - 1}.")
    inside = np.argwhere(white.data[:, :, index] > 0.5)
    if not len(inside):
        raise InputError(f"slice {index} holds no white matter. Choose another.")
    low, high = inside.min(axis=0), inside.max(axis=0)
    extent = (high - low + 1) * white.voxel_size[:2]
    if not _BRAIN_MM[0] <= extent.max() <= _BRAIN_MM[1]:
        raise InputError(
            f"the white matter spans {extent.max():.4g} mm in slice {index}, but the study needs "
            f"{_BRAIN_MM[0]} to {_BRAIN_MM[1]}. Check the voxel size, or choose another slice."
        )
    columns, rows = np.ceil((extent + 2 * _MARGIN_MM) / voxel_size).astype(int).tolist()
    steps = voxel_size / np.array(white.voxel_size)
    to_map = np.diag([*steps, 1.0])
    to_map[:3, 3] = [*((low + high - steps[:2] * (columns - 1, rows - 1)) / 2), index]
    return (columns, rows), white.affine @ to_map


def _headline(row: Row) -> Row:
    scores = {"MSE": row["mse"], "lesion recovery": row["recovery"]}
    return {"counts": f"{row['counts']:,}", "method": row["method"], **scores}


def _finished_runs(folder: Path, run: Mapping[str, object]) -> FolderCheckpoint:
    runs = folder / "runs"
    if not (runs / MANIFEST).exists() and any(path.suffix in (".csv", ".png") for path in folder.glob("*")):
        raise InputError(f"{folder}: the study could overwrite files in this folder. Choose a new one.")
    return FolderCheckpoint(runs, run)


@contextmanager
def _hushed() -> Iterator[None]:
    """Hundreds of reconstructions would each log their settings, and warn of guides that are flawed on purpose."""
    logger = logging.getLogger("mkrem_plugin.method")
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
