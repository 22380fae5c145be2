"""Time-activity curves between their samples: the frames, the blood, and the input of a kinetic model.

A frame holds the mean of a curve over its length, and so does everything that is computed here. Arguments are in
seconds from the injection. Inside, times are in minutes, so that rates come out in 1/min, as they are published.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import exprel

from mkrem_plugin.arrays import Array, ArrayLike
from mkrem_plugin.errors import InputError

MINUTE = 60.0
LATEST_START = 3.0  # min; a curve that starts later has missed the bolus
_ROUNDING = 1.5 / MINUTE  # headers may give whole seconds
_STEPS = 96  # in each frame and gap, for a convolution
_FASTEST_RATE, _RATES = 3.0, 128  # 1/min; and how many basis functions lie below it
_SLOWEST_LOSS = 0.1  # over the whole scan: a slower rate cannot be told from 0


class Timeline:
    """The frames of a scan. With the gaps before and between them, they are the segments that `edges` bound."""

    def __init__(self, starts: ArrayLike, durations: ArrayLike) -> None:
        first, lengths = (np.asarray(each, float).reshape(-1) / MINUTE for each in (starts, durations))
        if len(first) != len(lengths) or not (np.isfinite(first + lengths).all() and (lengths > 0).all()):
            raise InputError("each frame needs a start and a positive duration, in seconds")
        ends = first + lengths
        gaps = first[1:] - ends[:-1]
        if (gaps < -_ROUNDING).any() or (np.diff(first) <= 0).any():
            raise InputError("the frames overlap, or are not in the order of time. Check their times.")
        ends[:-1] = np.where(gaps < _ROUNDING, first[1:], ends[:-1])
        self.starts, self.ends, self.lengths, self.middles = first, ends, ends - first, (first + ends) / 2
        self.edges = np.unique([min(first[0], 0), *first, *ends])
        self.segments = np.searchsorted(self.edges, first)  # of the frames
        self.grid = np.linspace(self.edges[:-1], self.edges[1:], _STEPS + 1, axis=1)

    def areas(self, curves: Array) -> Array:
        """The integrals of `curves[..., frame]` up to each edge."""
        return np.asarray(curves @ self._to_areas)

    def integrals(self, curves: Array) -> Array:
        """In each frame, the mean of the integral of `curves[..., frame]` since the injection."""
        total = CubicSpline(self.edges, self._to_areas, axis=1).antiderivative()
        return np.asarray(curves @ ((total(self.ends) - total(self.starts)) / self.lengths))

    @cached_property
    def _to_areas(self) -> Array:
        """A curve rises in a straight line from the injection to its first frame. It crosses a gap as the parabola
        in the logarithm of time that fits up to three frames on each side.
        """
        means = np.zeros((len(self.starts), len(self.grid)))
        means[range(len(self.starts)), self.segments] = 1
        for gap in np.setdiff1d(range(len(self.grid)), self.segments):
            after = int(np.searchsorted(self.segments, gap))
            if after == 0:
                means[0, gap] = self.starts[0] / 2 / self.middles[0]
                continue
            near = np.arange(max(after - 3, 0), min(after + 3, len(self.starts)))
            known, wanted = (np.log1p(each - self.edges[0]) for each in (self.middles[near], self.grid[gap]))
            parabolas = np.polyfit(known, np.eye(len(near)), min(len(near) - 1, 2))
            means[near, gap] = np.vander(wanted, len(parabolas)).mean(axis=0) @ parabolas
        return np.insert(np.cumsum(means * np.diff(self.edges), axis=1), 0, 0, axis=1)


class Input:
    """The input `u` of a model, known at any time by its integral, and the responses of tissues to it.

    Attributes:
        means: Of `u` in each frame.
        integrals: Of its integral since the injection.
    """

    def __init__(self, timeline: Timeline, integral: Callable[[Array], Array]) -> None:
        self._timeline, totals = timeline, integral(timeline.grid)
        self._masses = np.diff(totals)
        self.means = self._masses.sum(axis=1)[timeline.segments] / timeline.lengths
        self.integrals = (totals[:, 1:] + totals[:, :-1]).mean(axis=1)[timeline.segments] / 2

    @classmethod
    def of_frames(cls, timeline: Timeline, curve: Array) -> "Input":
        """The smooth curve that has these means: the slope of a spline through its integral."""
        return cls(timeline, CubicSpline(timeline.edges, timeline.areas(curve)))

    @property
    def log_rates(self) -> Array:
        """Evenly spaced over the rates that this scan can tell apart."""
        return np.linspace(np.log(_SLOWEST_LOSS / self._timeline.ends[-1]), np.log(_FASTEST_RATE), _RATES)

    @cached_property
    def basis(self) -> CubicSpline:
        """`responses`, as a function of the rate's logarithm."""
        return CubicSpline(self.log_rates, self.responses(np.exp(self.log_rates)))

    def responses(self, rates: Array) -> Array:
        """For each rate `k`, the frames' means of `y = u * exp(-k t)`, the solution of `dy/dt = u - k y`."""
        timeline, y = self._timeline, np.zeros(len(rates))
        losses = np.empty((len(rates), len(timeline.grid)))
        for segment, (times, masses) in enumerate(zip(timeline.grid, self._masses, strict=True)):
            gain = (
                np.exp(np.outer(rates, times[1:] - times[-1]))
                @ masses
                * exprel(rates * (times[0] - times[1]))
            )
            change = y * np.expm1(rates * (times[0] - times[-1])) + gain
            losses[:, segment], y = masses.sum() - change, y + change
        return np.asarray(losses[:, timeline.segments] / np.outer(rates, timeline.lengths))


@dataclass(frozen=True, eq=False)
class Blood:
    """Arterial samples, in the unit of the tissue's curves and corrected for decay to the same time.

    Between samples a curve is a monotone cubic. After the last it falls as it did over the last third.

    Attributes:
        times: In seconds from the injection.
        plasma: The input function: the activity of the unchanged tracer in the plasma.
        whole_blood: What the tissue's vessels hold. By default it is taken to be `plasma`.

    Examples:
        >>> from mkrem_plugin import Blood
        >>> blood = Blood(times=[0, 30, 120, 3600], plasma=[0, 90_000, 12_000, 1500])
    """

    times: ArrayLike
    plasma: ArrayLike
    whole_blood: ArrayLike | None = None

    def input(self, timeline: Timeline, delay: float, *, whole: bool = False) -> Input:
        """The plasma, or the `whole` blood, as it arrives `delay` seconds later."""
        times = np.asarray(self.times, float) / MINUTE
        values = np.asarray(
            self.whole_blood if whole and self.whole_blood is not None else self.plasma, float
        )
        if (
            times.ndim != 1
            or times.shape != values.shape
            or len(times) < 4
            or not np.isfinite(times + values).all()
        ):
            raise InputError("the blood needs four or more samples, each with a time and a value")
        if (np.diff(times) <= 0).any() or values.max() <= 0:
            raise InputError("the blood's times must rise, and it must hold some activity")
        if times[0] > 0:  # it rises from the injection, and over at least one step of its samples
            first = max(0, min(-delay / MINUTE, 2 * times[0] - times[1]))
            times, values = np.insert(times, 0, first), np.insert(values, 0, 0)
        times = times + delay / MINUTE
        if (missing := timeline.ends[-1] - times[-1]) > 0:
            last = min(np.searchsorted(times, times[-1] * 2 / 3), len(times) - 3)
            rate = min(
                np.polyfit(times[last:], np.log(np.maximum(values[last:], 1e-9 * values.max())), 1)[0], 0
            )
            later = np.linspace(0, missing + 1, 9)[1:]
            times, values = (
                np.append(times, times[-1] + later),
                np.append(values, values[-1] * np.exp(rate * later)),
            )
        integral = PchipInterpolator(times, values).antiderivative()
        return Input(timeline, lambda grid: integral(np.maximum(grid, times[0])))
