"""PETSIRD's events as the scatter estimate needs them, and the estimate for each of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.listmode.crystals import Crystals
from mkrem_adapters.formats.listmode.events import usable_prompts
from mkrem_adapters.formats.listmode.petsird import Petsird
from mkrem_adapters.formats.volume import Frame
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.scatter import CoarseCounts, Lines, Rebinning, ScatterTable
from mkrem_plugin.geometry import SinogramLayout

_DRAWS, _PAIRS_IN_A_DRAW = 16, 2**20


def layout_of(listmode: Petsird) -> SinogramLayout:
    """The cylinder that fits the crystals. It has timing bins if any pair of them has."""
    layout = listmode.layout
    return replace(layout, tof=layout.tof or next((each.tof for each in listmode.timings if each.tof), None))


def rebinned(
    listmode: Petsird, frame: Frame, rebinning: Rebinning, efficiencies: Array | None
) -> CoarseCounts:
    """`efficiencies` are those of an earlier frame, if there is one."""

    def lines(kind: int) -> Iterator[Lines]:
        for events in listmode.events(frame):
            yield _lines(listmode.crystals, events[kind]["first"], events[kind]["second"])

    if efficiencies is None:
        efficiencies = rebinning.summed(_pairs(listmode.crystals), "the efficiencies")
    randoms = rebinning.summed(lines(1), "the delayeds") if listmode.delayeds else None
    return CoarseCounts(rebinning.summed(lines(0), "the prompts"), efficiencies, randoms)


def of_prompts(listmode: Petsird, frame: Frame, table: ScatterTable) -> Array:
    """The mean scatter in the bin of each of the frame's events, in their order."""
    prompts, crystals = usable_prompts(listmode, frame)[0], listmode.crystals
    scatter, pairs = crystals.efficiency(prompts["first"], prompts["second"]), listmode.pair_numbers(prompts)
    for pair, timing in enumerate(listmode.timings):
        own = pairs == pair
        start, end, _ = _lines(crystals, prompts["first"][own], prompts["second"][own])
        if timing.tof and table.tof:
            offsets = timing.offset + timing.tof.bin_width * (
                prompts["timing_bin"][own] - (timing.bins - 1) / 2
            )
            scatter[own] *= table.at(start, end, offsets) * (timing.tof.bin_width / table.tof.bin_width)
        else:
            scatter[own] *= table.at(start, end)
    return scatter


def _pairs(crystals: Crystals) -> Iterator[Lines]:
    """Every pair of crystals with its efficiency, or a random sample that stands for them if they are many."""
    count, drawn = len(crystals.positions), _DRAWS * _PAIRS_IN_A_DRAW
    if count**2 / 2 <= drawn:
        for first, second, efficiency in crystals.lines():
            yield _lines(crystals, first, second, efficiency)
        return
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        one, other = rng.integers(count, size=(2, _PAIRS_IN_A_DRAW))
        first, second = np.maximum(one, other), np.minimum(one, other)
        yield _lines(crystals, first, second, crystals.efficiency(first, second) * (count**2 / 2 / drawn))


def _lines(crystals: Crystals, first: Array, second: Array, weights: Array | None = None) -> Lines:
    return Lines(crystals.positions[first], crystals.positions[second], weights)
