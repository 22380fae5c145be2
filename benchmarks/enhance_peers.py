"""`enhance` beside pyapetnet and PETPVC, on OSEM images of the simulated patients in ../shared/patients.

python benchmarks/enhance_peers.py FOLDER [--pyapetnet PYTHON] [--petpvc PVC_RBV] [--tracers NAME...] [--quick]

PYTHON is that of an environment with pyapetnet, and PVC_RBV is PETPVC's program of that name. FOLDER keeps the
OSEM images and the peers' results, so that a second run only enhances. `--quick` leaves out the controls, which
only the largest false finding and the kept shares need.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from brains import DATA
from measure import print_table
from shared_patients import scanned

from mkrem_adapters import read_image, resample
from mkrem_plugin import enhance
from mkrem_plugin.arrays import Array

sys.path.insert(0, str(DATA.parent / "patients"))
import patients

COARSE = nibabel.affines.from_matvec(2 * np.eye(3), [0.5] * 3)  # the PET's grid, on that of the 1 mm head
PETPVC_WIDTHS = (4, 5, 6, 7, 8)  # mm


def saved(path: Path, data: Array, affine: Array = COARSE) -> Path:
    nibabel.Nifti1Image(np.asarray(data, np.float32), affine).to_filename(path)
    return path


def loaded(path: Path) -> Array:
    return resample(read_image(path), patients.GRID.shape, COARSE)


def result_of(command: list[Any], output: Path) -> Array:
    if not output.exists():
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return loaded(output)


def pyapetnet(python: Path, case: Any, folder: Path) -> Callable[[Path], Array]:
    """It gets the T1 at 1 mm, as it was trained, and without the coil's shading."""
    script, t1 = (
        Path(__file__).with_name("pyapetnet_network.py"),
        saved(folder / "t1.nii", case.t1, np.eye(4)),
    )

    def run(pet: Path) -> Array:
        output = pet.with_suffix(".pyapetnet.nii")
        return result_of([python, script, pet, t1, output], output)

    return run


def petpvc(program: Path, case: Any, folder: Path) -> Callable[[Path], Array]:
    """It gets the true fractions of grey and white matter, and the width that the truth shows to be best."""
    grey, white = patients.coarse(case.head.grey), patients.coarse(case.head.white)
    tissues = saved(folder / "tissues.nii", np.stack([grey, white, (1 - grey - white).clip(0)], axis=-1))

    def run(pet: Path, width: float) -> Array:
        output = pet.with_suffix(f".rbv{width}.nii")
        return result_of([program, pet, tissues, output, "-x", width, "-y", width, "-z", width], output)

    truth, brain = patients.coarse(case.patient), patients.coarse(case.head.brain) > 0.5
    best = min(
        PETPVC_WIDTHS, key=lambda width: np.linalg.norm((run(folder / "patient.nii", width) - truth)[brain])
    )
    print(f"PETPVC is best at {best} mm.")
    return lambda pet: run(pet, best)


def compare(tracer: str, arguments: argparse.Namespace) -> list[list[str]]:
    scan, folder = scanned(f"BRAINWEB/{tracer}", arguments.folder), arguments.folder / tracer
    folder.mkdir(parents=True, exist_ok=True)
    case, guide = scan.case, scan.case.guide()
    images = [
        saved(folder / name, image)
        for name, image in zip(("control.nii", "patient.nii"), scan.osem, strict=True)
    ]
    rivals: dict[str, Callable[[Path], Array]] = {"Input": loaded}
    if arguments.pyapetnet:
        rivals["pyapetnet"] = pyapetnet(arguments.pyapetnet, case, folder)
    if arguments.petpvc:
        rivals["PETPVC"] = petpvc(arguments.petpvc, case, folder)
    rivals["enhance"] = lambda pet: enhance(loaded(pet), guide, voxel_size=2.0).image
    rows = []
    for name, method in rivals.items():
        results = [method(image) for image in images[arguments.quick :]]
        scores = case.score(results[0], results[-1])
        kept = ", ".join(f"{share:.2f}" for share in scores["kept"].values())
        of_control = ["-", "-"] if arguments.quick else [f"{scores['spot']:.2f}", kept]
        rows.append([tracer, name, f"{scores['error']:.4f}", f"{scores['regions']:.3f}", *of_control])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pyapetnet", type=Path)
    parser.add_argument("--petpvc", type=Path)
    parser.add_argument("--tracers", nargs="+", default=patients.TRACERS[:4])
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    table = [row for tracer in given.tracers for row in compare(tracer, given)]
    print_table("Enhancing OSEM images", ["Tracer", "Method", "Error", "Regions", "Spot", "Kept"], table)
