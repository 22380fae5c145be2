"""Binding potential from the frames of the dynamic volunteer in ../shared/patients, and what the frames cost.

python benchmarks/binding.py [--vessel] [ROUTE ...]

A ROUTE is osem, default, labels or enhance. The time is over that of a static run of the same route, on one frame.
With --vessel, the head has another scan's curves, two carotids of 5 mm and a lesion of 10 mm with a curve of its own.
The frames' constants were chosen on that case.
"""

import argparse
import sys
import time

import numpy as np
from brains import DATA
from measure import print_table

from mkrem_plugin import Settings, enhance, reconstruct, reconstruct_frames

sys.path.insert(0, str(DATA.parent / "patients"))
import methods
import patients
import volunteer

OSEM = Settings(method="osem", subsets=14, iterations=5, post_filter=3.0)
FIRST_PASS = slice(3)  # frames, which span a minute
STATIC = 13  # the frame with the most counts


def with_vessel_and_lesion() -> tuple[volunteer.Volunteer, np.ndarray]:
    """The head, and the share of each voxel that the vessels fill."""
    head = volunteer.Volunteer(
        curves=DATA / "curves-dasb/sub-01_ses-rescan_pvc-agtm_desc-mc_tacs.tsv", seed=1
    )
    stem = np.argwhere(head.labels == 16).mean(axis=0)
    x, y, z = (
        index - centre for index, centre in zip(np.indices(patients.FINE, sparse=True), stem, strict=True)
    )
    vessel = (np.hypot(abs(x) - 24, y - 26) < 2.5) & (z + stem[2] > 6) & (z < -4) & (head.labels == 0)
    lesion = (x - 26) ** 2 + (y - 25) ** 2 + (z - 62) ** 2 < 5**2
    t = np.arange(int(head.starts[-1] + head.durations[-1])) + 0.5
    blood = 3 * np.exp(-0.5 * ((t - 35) / 12) ** 2) + (t > 35) * (0.25 * np.exp(-t / 600) + 0.12)
    trapped = 0.3 * (t > 35) + 1.3 * t / t[-1]
    curves = np.add.reduceat([blood, trapped], head.starts.astype(int), axis=1) / head.durations
    head._tissues = np.select([vessel, lesion], [len(head.curves), len(head.curves) + 1], head._tissues)
    head.curves = np.vstack([head.curves, head.curves[volunteer.CEREBELLUM[0]].max() * curves])
    return head, patients.coarse(vessel.astype(np.float32))


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return np.asarray(function(*arguments, **options).image), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=["osem", "default", "labels", "enhance"])
    parser.add_argument("--vessel", action="store_true")
    given = parser.parse_args()
    head, vessel = with_vessel_and_lesion() if given.vessel else (volunteer.Volunteer(), None)
    (truth, prompts, terms), guide, labels = head.dynamic(), head.guide(), head.segmentation()
    one = {name: term[STATIC] for name, term in terms.items()}

    def from_counts(**options):
        images, seconds = timed(
            reconstruct_frames, methods.PROJECTOR, prompts, durations=head.durations, **terms, **options
        )
        return images, seconds / timed(reconstruct, methods.PROJECTOR, prompts[STATIC], **one, **options)[1]

    def enhanced():
        images, seconds = timed(enhance, osem[0], guide, labels=labels, voxel_size=2.0)
        return images, seconds / timed(enhance, osem[0][STATIC], guide, labels=labels, voxel_size=2.0)[1]

    osem = from_counts(settings=OSEM) if {"osem", "enhance"} & set(given.routes) else None
    routes = {
        "osem": lambda: osem,
        "default": lambda: from_counts(guide=guide),
        "labels": lambda: from_counts(guide=guide, labels=labels),
        "enhance": enhanced,
    }
    rows = []
    for route in given.routes:
        images, cost = routes[route]()
        rows.append({"route": route, **head.score_frames(images, truth), "time": round(cost, 2)})
        if vessel is not None:
            found, true = (
                head.durations[FIRST_PASS] @ np.tensordot(each[FIRST_PASS], vessel, 3)
                for each in (images, truth)
            )
            rows[-1]["first pass"] = round(found / true, 2)
    print_table("The dynamic volunteer", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
