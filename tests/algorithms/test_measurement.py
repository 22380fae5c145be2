"""Terms that are checked a block at a time."""

import numpy as np
import pytest

from mkrem_plugin import InputError
from mkrem_plugin import likelihood as measurement


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(measurement, "_BLOCK", 5)


def test_every_block_counts():
    prompts = np.full((3, 4, 5), 2.0)
    prompts[-1, -1, -1] = 2.5
    terms = measurement.read_measurement(prompts.shape, prompts, 3.0, None, 0.25)
    assert (terms.counts, terms.background_counts, terms.is_integer) == (120.5, 45, False)


def test_a_fault_in_the_last_block_is_found():
    prompts = np.ones((3, 4, 5))
    prompts[-1, -1, -1] = np.nan
    with pytest.raises(InputError, match="NaN"):
        measurement.read_measurement(prompts.shape, prompts, None, None, None)
