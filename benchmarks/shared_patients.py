"""The default on the simulated patients in ../shared/patients, beside the rivals whose scores are stored there.

python benchmarks/shared_patients.py FOLDER [CASE ...] [--enhance] [--misaligned]

A CASE is HEAD/TRACER, then optionally /SEED and /MILLIONS_OF_TRUES, as in REAL_T1/fdg/3/200. The default is the twelve
patients that played no part in choosing the method's constants. FOLDER keeps the simulated scans for the next run.
"""

import argparse
import logging
import pickle
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from brains import DATA
from measure import print_table

from mkrem_plugin import enhance

sys.path.insert(0, str(DATA.parent / "patients"))
import compare
import methods
import patients

HELD_OUT = [f"{head}/{tracer}" for head in compare.SEEDS for tracer in patients.TRACERS]


class Scanned(NamedTuple):
    """`prompts` and `osem` are the control's and, where there are findings, the patient's."""

    case: Any
    prompts: list[np.ndarray]
    terms: dict[str, np.ndarray]
    osem: list[np.ndarray]

    def score(self, images: list[np.ndarray]) -> dict[str, Any]:
        return self.case.score(images[0], images[-1])


def scanned(name: str, folder: Path) -> Scanned:
    head, tracer, *numbers = name.split("/")
    seed, millions = (
        int(numbers[0]) if numbers else compare.SEEDS[head],
        float([*numbers, 30, 30][1]) if numbers else 30,
    )
    path = folder / f"{head}-{tracer}-{seed}-{millions:g}.pickle"
    if not path.exists():
        case = patients.case(tracer, getattr(patients, head), seed)
        prompts, terms = case.scans(1e6 * millions)
        prompts = prompts if case.changes else prompts[:1]
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps((case, prompts, terms, methods.osem(prompts, None, terms))))
    return Scanned(*pickle.loads(path.read_bytes()))


def row(name: str, method: str, scores: dict[str, Any]) -> list[Any]:
    kept, shape = (" ".join(f"{each:.2f}" for each in scores[key].values()) for key in ("kept", "shape"))
    return [name, method, scores["error"], scores["regions"], scores["spot"], kept, shape]


def main(folder: Path, cases: list[str], misaligned: bool, enhanced: bool) -> None:
    logging.disable(logging.INFO)
    ratios = []
    for name in cases:
        scan, rivals = scanned(name, folder), compare.RIVALS.get(name, {})
        guide, osem = scan.case.guide(), scan.score(scan.osem)
        ours = scan.score(methods.default(scan.prompts, guide, scan.terms))
        rows = [
            row(name, *each)
            for each in (rivals | {"osem": rivals.get("osem", osem), "default": ours}).items()
            if "error" in each[1]  # the stored errors under flawed guides are no rival
        ]
        if misaligned:
            images = methods.default(scan.prompts[-1:], scan.case.guide(shift=2, turn=1.5), scan.terms)
            rows.append([name, "default, guide off", scan.score(images)["error"], *[None] * 4])
        if enhanced:
            images = [enhance(image, guide, voxel_size=2.0).image for image in scan.osem]
            rows.append(row(name, "enhance", scan.score(images)))
        print_table(name, ["Case", "Method", "Error", "Regions", "Spot", "Kept", "Shape"], rows)
        if rivals:
            print("Missed:", "; ".join(compare.misses(ours, rivals)) or "nothing")
            ratios += [ours["error"] / rivals["bowsher"]["error"]] if scan.case.changes else []
    if ratios:
        mean = np.exp(np.mean(np.log(ratios)))
        print(f"\nError over Bowsher's, geometric mean of {len(ratios)} patients with findings: {mean:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=HELD_OUT)
    parser.add_argument(
        "--misaligned", action="store_true", help="also with the guide 2 mm and 1.5 degrees off"
    )
    parser.add_argument(
        "--enhance", dest="enhanced", action="store_true", help="also enhance the OSEM images"
    )
    main(**vars(parser.parse_args()))
