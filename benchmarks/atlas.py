"""`mkrem label` with the CerebrA atlas, against FreeSurfer and against ANTsPy's plain SyN.

python benchmarks/atlas.py [dice] [heads] [variants] [suvr] [ants]

dice: the overlap with FreeSurfer, and the time. heads: the cortex against the grey matter of three other heads.
variants: the same T1 as other scanners might give it. suvr: the simulated volunteer. ants: needs antspyx.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from measure import print_table
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mkrem_adapters import Volume, read_image
from mkrem_adapters.alignment.atlas import warp_atlas
from mkrem_adapters.jobs.label import run_label
from mkrem_adapters.options.atlas import LabelOptions

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"
T1, TEMPLATE, ATLAS = (
    DATA / f"{name}.nii.gz" for name in ("brain-freesurfer/t1", "mni-template/t1", "mni-template/cerebra")
)
LEFT = 51  # CerebrA's numbers on the left are those on the right plus this
NOT_CORTEX = (2, 4, 5, 11, 17, 19, 20, 21, 25, 26, 27, 29, 37, 39, 40, 41, 46, 48, 49, 50)
CORTEX = [number for number in range(1, LEFT + 1) if number not in NOT_CORTEX]
# CerebrA's numbers, and FreeSurfer's. FreeSurfer's cerebellar cortex includes the vermis.
REGIONS = {
    "Thalamus": ([40], [10, 49]),
    "Putamen": ([21], [12, 51]),
    "Caudate": ([49], [11, 50]),
    "Cerebellar cortex": ([46, 2, 20, 50], [8, 47]),
    "Precuneus": ([31], [1025, 2025]),
    "Hippocampus": ([48], [17, 53]),
    "Cortex": (CORTEX, range(1001, 2036)),
}
COLUMNS = ["", *REGIONS, "Mean of the first four"]


@cache
def image(name: str | Path) -> Volume:
    return read_image(name if isinstance(name, Path) else DATA / f"{name}.nii.gz")


def both_sides(labels: np.ndarray, numbers: list[int]) -> np.ndarray:
    return np.isin(labels, [*numbers, *np.add(numbers, LEFT)])


def overlap(one: np.ndarray, other: np.ndarray) -> float:
    return float(2 * (one & other).sum() / (one.sum() + other.sum()))


def scores(labels: np.ndarray, truth: np.ndarray | None = None) -> list[float]:
    truth = image("brain-freesurfer/labels").data if truth is None else truth
    each = [overlap(both_sides(labels, ours), np.isin(truth, theirs)) for ours, theirs in REGIONS.values()]
    return [*each, float(np.mean(each[:4]))]


def labelled(t1: Volume, *, fit_edges: bool = True) -> np.ndarray:
    return warp_atlas(image(ATLAS), image(TEMPLATE), t1, fit_edges=fit_edges).data


def timed_row(name: str, run: Callable[[], np.ndarray]) -> list:
    wall, cpu = time.perf_counter(), time.process_time()
    labels = run()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return [name, *scores(labels), wall, cpu]


def dice() -> None:
    def run(**more: bool) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "dseg.nii.gz")
            run_label(LabelOptions(t1=T1, atlas=str(ATLAS), template=TEMPLATE, output=output, **more))
            return read_image(output).data

    rows = [timed_row("mkrem label", run), timed_row("--no-fit-edges", lambda: run(fit_edges=False))]
    print_table("Dice against FreeSurfer.", [*COLUMNS, "s", "CPU s"], rows)


def ants() -> None:
    import ants

    def run() -> np.ndarray:
        t1, template, atlas = (ants.image_read(str(path)) for path in (T1, TEMPLATE, ATLAS))
        with tempfile.TemporaryDirectory() as folder:
            found = ants.registration(t1, template, "SyN", outprefix=f"{folder}/")
            return ants.apply_transforms(t1, atlas, found["fwdtransforms"], "genericLabel").numpy()

    print_table("Dice against FreeSurfer.", [*COLUMNS, "s", "CPU s"], [timed_row("ANTsPy's SyN", run)])


def heads() -> None:
    rows = []
    for t1, grey in [
        ("brainweb-t1-gm-wm/t1", "brainweb-t1-gm-wm/gm"),
        ("brain-ms-patient/t1", "brain-ms-patient/gm"),
        ("brain-real-t1-pve/bet", "brain-real-t1-pve/pve_1"),
    ]:
        warped, fitted = labelled(image(t1), fit_edges=False), labelled(image(t1))
        cerebrum = ~ndimage.binary_dilation(both_sides(warped, list(NOT_CORTEX)), iterations=3)
        truth = (image(grey).data > 0.5) & cerebrum
        rows.append([t1, *(overlap(both_sides(each, CORTEX) & cerebrum, truth) for each in (warped, fitted))])
    print_table("Dice of the cortex against grey matter.", ["Head", "Warped", "With fitted edges"], rows)


def changed_t1s() -> Iterator[tuple[str, Volume, np.ndarray]]:
    """Each with FreeSurfer's labels on its grid."""
    t1, truth, random = image(T1), image("brain-freesurfer/labels").data, np.random.default_rng(0)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, count) for count in t1.shape), indexing="ij", sparse=True)
    shaded = t1.data * np.exp(0.4 * y + 0.3 * z - 0.4 * x**2)
    yield "Shading of 2 to 1, and 5% noise", replace(t1, data=abs(random.normal(shaded, 5.5))), truth
    move = np.eye(4)
    move[:3] = np.column_stack([Rotation.from_euler("xyz", (25, 10, 15), True).as_matrix(), (40, -60, 300)])
    turned = Volume(t1.data.T, (move @ t1.affine)[:, [2, 1, 0, 3]])
    yield "Turned by 30 degrees, other axes", turned, truth.T
    thick = Volume(t1.data.reshape(*t1.shape[:2], -1, 2).mean(axis=3), t1.affine @ np.diag([1, 1, 2, 1]))
    yield "Slices of 2 mm", thick, truth[..., ::2]
    yield (
        "Skull stripped",
        replace(t1, data=t1.data * ndimage.binary_dilation(truth > 0, iterations=2)),
        truth,
    )
    # An MP2RAGE's ratio is noise over its whole range where there is no signal.
    uniform = np.where(t1.data < 18, random.uniform(0, 150, t1.shape), np.minimum(t1.data, 150)) / 150 - 0.5
    yield "As UNIT1, with noise for air", replace(t1, data=uniform), truth


def variants() -> None:
    rows = [[name, *scores(labelled(t1), truth)] for name, t1, truth in changed_t1s()]
    print_table("Dice against FreeSurfer, of changed T1s.", COLUMNS, rows)


def suvr() -> None:
    sys.path.append(str(SHARED / "patients"))
    import methods
    from volunteer import Volunteer

    from mkrem_plugin import enhance

    volunteer = Volunteer()
    (truth, prompts, terms), guide = volunteer.static(), volunteer.guide()
    labels = labelled(Volume(guide, image(T1).affine))
    (osem,), (default,) = methods.osem([prompts], None, terms), methods.default([prompts], guide, terms)

    def ratios(pet: np.ndarray, masks: list[np.ndarray]) -> np.ndarray:
        means = np.array([pet[tuple(np.argwhere(mask).T // 2)].mean() for mask in masks])
        return means / means[3]

    ours = [both_sides(labels, numbers) for numbers, _ in REGIONS.values()]
    theirs = [np.isin(volunteer.labels, numbers) for _, numbers in REGIONS.values()]
    plain, by_atlas, by_freesurfer = (
        np.asarray(enhance(osem, guide, voxel_size=2.0, labels=each).image)
        for each in (None, labels.astype(int), volunteer.labels)
    )
    pairs = {
        "The true image": (truth, truth),
        "OSEM": (osem, osem),
        "The default reconstruction": (default, default),
        "Enhanced with the T1": (plain, plain),
        "Enhanced with each one's labels": (by_atlas, by_freesurfer),
        "Enhanced with the T1, against the truth": (plain, truth),
        "Enhanced with the atlas, against the truth": (by_atlas, truth),
    }
    rows = [
        [name, *(100 * (ratios(a, ours) / ratios(b, theirs) - 1)).tolist()] for name, (a, b) in pairs.items()
    ]
    print_table("SUVR in the atlas's regions against that in FreeSurfer's, in %.", ["", *REGIONS], rows)


if __name__ == "__main__":
    for part in (dice, heads, variants, suvr, ants):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
