"""The tests' moving scan, and tables of moves as the manual describes them."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from motion.heads import distance, move

TIMES = (0, 22, 38, 60)
POSES = (move((4, -1, 3), (2, -1, 5)), move(), move((-3, 2, -4), (-3, 2, -4)))
SCAN = "scan.l --span 11 --like truth.nii --mu-map mu.nii"
QUICK = f"{SCAN} --method osem --iterations 1 --subsets 12"


def save_table(path, onsets, poses):
    rows = [
        [onset, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_euler("xyz")]
        for onset, pose in zip(onsets, poses, strict=False)
    ]
    header = "onset\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
    np.savetxt(path, rows, delimiter="\t", header=header, comments="")
    return path


def read_table(path):
    """The onsets, and each row's 4x4 move about the table's centre."""
    rows = np.atleast_1d(np.genfromtxt(Path(path), names=True, delimiter="\t"))
    return rows["onset"], [
        move([np.degrees(row[f"rot_{axis}"]) for axis in "xyz"], [row[f"trans_{axis}"] for axis in "xyz"])
        for row in rows
    ]


def misses(found, poses, phantom):
    return [distance(*pair, phantom.places[phantom.brain][::50]) for pair in zip(found, poses, strict=True)]


def of_motion(warnings):
    return [warning for warning in warnings if "motion" in warning]
