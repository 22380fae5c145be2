"""The order in which the sinograms of time frames are taken."""

from pathlib import Path

import numpy as np
import pytest

from cli.studio import LAYOUT, save_sinogram
from mkrem_adapters import Frame
from mkrem_adapters.runs.inputs import Inputs, in_numbered_order


@pytest.mark.parametrize(
    ("typed", "taken"),
    [
        ("f1 f10 f2", "f1 f2 f10"),
        ("f10_a f1_a f2_a", "f1_a f2_a f10_a"),
        ("f10.hs f1.hs f2.hs", "f1.hs f2.hs f10.hs"),  # a shell that passes over punctuation
        ("1/p 10/p 2/p", "1/p 2/p 10/p"),
        ("f2 f10 f1", "f2 f10 f1"),
        ("a10 a2 b1", "a10 a2 b1"),
    ],
)
def test_only_an_alphabetical_order_of_numbered_files_is_undone(typed, taken):
    assert in_numbered_order(list(map(Path, typed.split()))) == list(map(Path, taken.split()))


def opened(folder, **roles):
    """Each file is `(name, value, start)`. Gives each role's values in the order taken."""
    inputs, found = Inputs(), []
    for role, files in roles.items():
        for name, value, start in files:
            frame = None if start is None else Frame(start, 10)
            save_sinogram(folder / f"{name}.hs", np.full(LAYOUT.shape, value), frame=frame)
        sinograms = inputs.sinograms(role, [folder / f"{name}.hs" for name, _, _ in files])
        found.append([each.data[0, 0, 0] for each in sinograms])
    return found


def test_times_in_headers_come_first_and_other_files_stay_paired(tmp_path):
    prompts = [("f1", 3, 20), ("f2", 1, 0), ("f3", 2, 10)]
    by_place = [("x", 3, None), ("y", 1, None), ("z", 2, None)]
    by_number = [("s2", 1, None), ("s3", 2, None), ("s1", 3, None)]
    by_time = [("d1", 2, 10), ("d2", 1, 0), ("d3", 3, 20)]
    assert (
        opened(tmp_path, prompts=prompts, multiplicative=by_place, scatter=by_number, delayeds=by_time)
        == [[1, 2, 3]] * 4
    )


def test_a_strange_order_without_times_is_kept_with_a_warning(tmp_path, caplog):
    assert opened(tmp_path, prompts=[("f2", 2, None), ("f3", 3, None), ("f1", 1, None)]) == [[2, 3, 1]]
    assert "not in the order of their numbers" in caplog.text
