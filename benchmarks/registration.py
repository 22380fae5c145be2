"""How well a guide is placed, and whether a mirrored one is told: python benchmarks/registration.py [TRACER ...]

Each simulated patient of ../shared/patients is reconstructed by a short OSEM at several counts. Its T1 is then given
where it lies, moved by 16 mm and 6 degrees, and mirrored.
"""

import argparse
import sys
import time

import numpy as np
from brains import DATA
from nibabel.affines import apply_affine, from_matvec

from mkrem_adapters import Volume
from mkrem_adapters.alignment.registration import GuideSearch, moved, register
from mkrem_plugin import MKREM, RigidMove, SinogramProjector

sys.path.insert(0, str(DATA.parent / "patients"))
import patients

HEADS = {"brainweb": patients.BRAINWEB, "ms": patients.MS_PATIENT, "real": patients.REAL_T1}
COARSE, FINE = from_matvec(2 * np.eye(3), [0.5] * 3), np.eye(4)
CENTRE = np.array(patients.FINE) / 2
MOVE = RigidMove((4, -2, 4), (10, -8, 9.6), CENTRE).matrix
MIRROR = from_matvec(np.diag([-1, 1, 1]), [2 * CENTRE[0], 0, 0])


def images(case, counts):
    """Lower counts are drawn from the highest."""
    (_, prompts), terms = case.scans(max(counts))
    for trues in counts:
        share = trues / max(counts)
        thinned = np.random.default_rng(0).binomial(prompts.astype(int), share).astype(np.float32)
        projector = SinogramProjector(patients.LAYOUT, patients.GRID)
        osem = MKREM(projector, thinned, **{name: share * term for name, term in terms.items()}, subsets=14)
        osem.run(2)
        yield trues, Volume(osem.activity, COARSE)


def scores(t1, pet, brain):
    start = time.process_time()
    search, mirrored = GuideSearch(t1, pet), GuideSearch(moved(t1, MIRROR), pet)
    straight = search.is_clear_move(search.best), search.mirror_advantage(search.nearest)
    middle = time.process_time()
    found = register(moved(t1, MOVE), pet) @ MOVE
    seconds = middle - start, time.process_time() - middle
    error = np.linalg.norm(apply_affine(found, brain) - brain, axis=1).mean()
    return (
        f"moved without need {straight[0]!s:5}  error {error:.2f} mm  mirror's advantage {straight[1]:5.1f}, "
        f"if mirrored {mirrored.mirror_advantage(mirrored.best):5.1f}  "
        f"check {seconds[0]:.1f} s, move {seconds[1]:.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tracers", nargs="*", default=["fdg", "amyloid", "dopamine", "tumour", "florbetapir"])
    parser.add_argument("--head", choices=HEADS, default="brainweb")
    parser.add_argument("--counts", type=float, nargs="+", default=[3e7, 3e6, 3e5])
    arguments = parser.parse_args()
    for tracer in arguments.tracers:
        case = patients.case(tracer, HEADS[arguments.head])
        t1, brain = Volume(case.guide(), FINE), np.argwhere(case.head.brain)[::500]
        for trues, pet in images(case, arguments.counts):
            print(f"{tracer:12}{trues:6.0e}  {scores(t1, pet, brain)}", flush=True)
