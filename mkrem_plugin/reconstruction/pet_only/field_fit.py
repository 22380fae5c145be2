"""Fits a sum of fields to the counts, with one projection for many steps."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.fields import Field
from mkrem_plugin.reconstruction.pet_only.mixtures import Mixtures
from mkrem_plugin.threads import in_parallel, in_spans

_Result = TypeVar("_Result")

_ADAPTATIONS, _CONJUGATE_STEPS = 2, 3  # in an iteration, and after each adaptation
_LONGEST_STEP = 1.3  # times the model's; the gradient is extrapolated that far
_SHORTEST_INTERPOLATED = (
    0.5  # a step that is cut more met a steep wall, across which gradients are not linear
)
_FLOOR = 0.02  # of the template
_NEGLIGIBLE = 0.005  # of the counts


class FieldFit:
    """Minimise `L(template + sum(field(c))) + sum(penalty(c))`. Images are in multiples of `unit`.

    An iteration takes conjugate-gradient steps on a quadratic model of `L`, and adapts the priors in between. It then
    projects once, and the true gradient sets the step's length. The model thus decides the speed, not the result.
    The `mixtures` are a last term, which takes one step of its own at an iteration's start.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        template: Array,
        unit: float,
        curvature: Curvature,
        fields: Sequence[Field],
        mixtures: Mixtures | None = None,
        ascent: Array | None = None,
    ) -> None:
        self._likelihood, self._template, self._unit = likelihood, template, np.float32(unit)
        self._curvature, self._fields, self._mixtures = curvature, fields, mixtures
        self._terms: list[Field | Mixtures] = [*fields, *([mixtures] if mixtures else [])]
        self.values = [np.zeros(term.shape, np.float32) for term in self._terms]
        self._ascent = ascent  # at the template, where the caller has it already
        self.history: list[float] = []

    @property
    def iteration(self) -> int:
        return len(self.history)

    @property
    def activity(self) -> Array:
        return np.asarray(self._unit * np.maximum(self._template + self._sum(self.values), 0))

    @property
    def ascent(self) -> Array:
        """The log-likelihood's gradient at the image so far."""
        return self._probe(self._sum(self.values))[0] if self._ascent is None else self._ascent

    @property
    def guided(self) -> Array:
        """The part of the activity whose detail is the guide's: the template and the mixtures."""
        return np.asarray(
            self._unit * (self._template + (self._mixtures(self.values[-1]) if self._mixtures else 0))
        )

    def scale(self) -> float:
        """Cutting the fields off at zero adds activity. This factor fits the image to the counts again."""
        likelihood, signed = self._likelihood, self._unit * (self._template + self._sum(self.values))
        image = np.maximum(signed, 0)
        expected = likelihood.expected_trues(image)
        if expected - likelihood.expected_trues(signed) <= _NEGLIGIBLE * expected:
            return 1.0
        return 1 + float(np.vdot(image, likelihood.ascent(image))) / expected

    def step(self) -> None:
        start, change, before = self.values, self._sum(self.values), self.ascent
        if not self.history:  # far below the counts `L` is much steeper than its model, which would overshoot
            before = before / rise(before / self._unit, self._likelihood)
        values, moved, ascent = [each.copy() for each in start], change.copy(), before.copy()
        mixed, of_fields = self._mix(values, moved, ascent), values[: len(self._fields)]
        for _ in range(_ADAPTATIONS):
            unexplained = moved - mixed
            self._each(
                lambda field, own, change=unexplained: field.adapt(own, change), self._fields, of_fields
            )
            self._descend(of_fields, moved, ascent)
        after, objective = self._probe(moved)
        steps, way = [new - old for new, old in zip(values, start, strict=True)], moved - change
        slope = _dot([way], [before]) - _dot(steps, self._penalty_gradients(start))
        bend = _dot([way], [before - after]) + _dot(steps, self._penalty_gradients(steps))
        length = np.float32(np.clip(slope / bend, 0, _LONGEST_STEP) if bend > 0 else 0)
        self.values = [old + length * step for old, step in zip(start, steps, strict=True)]
        self._ascent = before + length * (after - before)
        if length < _SHORTEST_INTERPOLATED:
            self._ascent, objective = self._probe(self._sum(self.values))
            values = self.values
        self.history.append(objective + _dot(values, self._penalty_gradients(values)) / 2)

    def subiterations(self) -> Iterator[None]:
        """`step`, which uses all subsets at once."""
        self.step()
        yield

    def run(self, iterations: int) -> Array:
        for _ in range(iterations):
            self.step()
        return self.activity

    def state(self) -> dict[str, Array]:
        arrays = {f"field {index}": values for index, values in enumerate(self.values)}
        return arrays | {"history": np.array(self.history), "ascent": np.asarray(self._ascent)}

    def restore(self, state: Mapping[str, Array]) -> None:
        self.values = [np.array(state[f"field {index}"]) for index in range(len(self._terms))]
        self.history, self._ascent = state["history"].tolist(), np.array(state["ascent"])

    def _mix(self, values: list[Array], change: Array, ascent: Array) -> Array | np.float32:
        """Step the mixtures as `_descend` does the fields, and return their part of the change."""
        if not (self._mixtures and self.history):  # the fields must first take up regional uptake
            return np.float32(0)
        step = self._mixtures.newton_step(values[-1], ascent)
        way = self._mixtures(step)
        values[-1] += step
        change += way
        ascent -= self._curvature(way)
        return self._mixtures(values[-1])

    def _descend(self, values: list[Array], change: Array, ascent: Array) -> None:
        """Preconditioned conjugate gradients on the model. All three arguments are updated in place."""
        searches = self._each(partial(_Search, ascent=ascent), self._fields, values)
        last = np.inf
        for _ in range(_CONJUGATE_STEPS):
            size = sum(self._each(_Search.precondition, searches))
            way = self._total(self._each(partial(_Search.turn, keep=np.float32(size / last)), searches))
            response = self._curvature(way)
            bend = sum(self._each(partial(_Search.bend, response=response), searches))
            if not (size > 0 and bend > 0):
                return
            length, last = np.float32(size / bend), size
            self._each(partial(_Search.advance, length=length), searches)
            change += length * way
            ascent -= length * response

    def _probe(self, change: Array) -> tuple[Array, float]:
        """The log-likelihood's gradient, and `L`. Below a floor, where `L` may be infinite, the model carries on."""
        image = self._template + change
        allowed = np.maximum(image, _FLOOR * self._template)
        ascent, value = self._likelihood.ascent_and_value(self._unit * allowed)
        return self._unit * ascent - self._curvature(image - allowed), value

    def _sum(self, values: Sequence[Array]) -> Array:
        return self._total(self._each(lambda term, own: term(own), self._terms, values))

    def _total(self, images: Sequence[Array]) -> Array:
        total = np.zeros_like(self._template)

        def add(first: int, last: int) -> None:
            for image in images:
                total[first:last] += image[first:last]

        in_spans(add, len(total), steps=total[0].size)
        return total

    def _penalty_gradients(self, values: Sequence[Array]) -> list[Array]:
        return self._each(lambda term, own: term.penalty_gradient(own), self._terms, values)

    def _each(self, work: Callable[..., _Result], *columns: Iterable[Any]) -> list[_Result]:
        """`map`, on several threads."""
        return in_parallel(lambda row: work(*row), zip(*columns, strict=True), steps=self._template.size)


class _Search:
    """One field's part in the conjugate gradients. Its `values` are updated in place."""

    def __init__(self, field: Field, values: Array, ascent: Array) -> None:
        self._field, self._values, self._direction = field, values, np.zeros_like(values)
        self._residual = field.adjoint(ascent) - field.penalty_gradient(values)

    def precondition(self) -> float:
        """Returns the residual's size."""
        self._scaled = self._field.preconditioned(self._residual)
        return _dot([self._residual], [self._scaled])

    def turn(self, keep: np.float32) -> Array:
        """To the next direction, with `keep` times the last. Returns it as an image."""
        self._direction = self._scaled + keep * self._direction
        return self._field(self._direction)

    def bend(self, response: Array) -> float:
        """The second derivative along the direction, from the model's `response` to that of all fields."""
        self._product = self._field.adjoint(response) + self._field.penalty_gradient(self._direction)
        return _dot([self._direction], [self._product])

    def advance(self, length: np.float32) -> None:
        self._values += length * self._direction
        self._residual -= length * self._product


def rise(ascent: Array, likelihood: Likelihood) -> Array:
    """The factor by which one EM step would raise an image with this gradient, or 1 where it would lower it."""
    return np.asarray(1 + np.maximum(ascent, 0) / np.maximum(likelihood.sensitivity, np.float32(1e-30)))


def _dot(first: Sequence[Array], second: Sequence[Array]) -> float:
    return sum(float(np.vdot(one, other)) for one, other in zip(first, second, strict=True))
