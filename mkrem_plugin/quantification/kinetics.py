"""Kinetic models, fitted by weighted least squares to regional curves or to every voxel.

`C` is the tissue, `Cr` the reference region, `Cp` the plasma and `Cb` the whole blood. `I[C]` is the integral of `C`
since the injection, and `E[C, k]` its convolution with `exp(-k t)`. Rates are in 1/min.

    srtm      C = R1 Cr + (k2 - R1 k) E[Cr, k]                 k = k2 / (1 + BPnd)
    srtm2     the same, with k2 = R1 k2'
    mrtm2     C = R1 (k2' I[Cr] + Cr) - k I[C]
    logan     I[C] / C = (1 + BPnd) (I[Cr] + Cr / k2') / C + b,   or  VT I[Cp] / C + b
    patlak    C / Cr = Ki I[Cr] / Cr + b,                         or the same with Cp
    1tcm      C = (1 - vB) K1 E[Cp, k2] + vB Cb
    2tcm      C = (1 - vB) (a1 E[Cp, r1] + a2 E[Cp, r2]) + vB Cb,   from which follow K1, k2, k3 and k4
    2tcm-irr  the same, with k4 = r1 = 0

Every model is linear but for its rates. So a rate is searched over basis functions, for all curves at once.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy import optimize

from mkrem_plugin.arrays import Array, ArrayLike, to_numpy
from mkrem_plugin.errors import InputError, non_negative
from mkrem_plugin.quantification.curves import LATEST_START, MINUTE, Blood, Input, Timeline

OK, NO_DATA, AT_A_BOUND, UNDETERMINED = STATUSES = ("ok", "no data", "at a bound", "undetermined")
LARGEST_ERROR = 0.5  # of 1 + BPnd or of VT: a fit with a larger standard error has run away
_POSITIVE = ("VT", "R1", "K1", "k2", "k4")
_CURVES_AT_ONCE, _CURVES_FOR_CONSTANTS = 4096, 1000
_FEWEST_FRAMES, _SHORTEST_SCAN = 4, 2.5  # min
_SETTLED = 0.01  # a plot is straight once its slope changes by less
_LONGEST_DELAY, _LONGEST_EARLY_FRAME = 120.0, 2.0  # s; min
_RISEN = 0.05  # of a curve's peak
_CLEARLY_BETTER = 0.75  # of the misfit without a delay: noise alone seldom gains as much
_TISSUE_OVER_BLOOD = (0.02, 60.0)  # the ratios of areas that a tracer can have

Parameters: TypeAlias = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class KineticFit:
    """What `fit_kinetics` gives. Each array has a value for each curve, which is NaN unless its status is "ok".

    Attributes:
        values: The parameters by name, first the one that is published: `BPnd`, `VT` or `Ki`. Rates are in 1/min.
        errors: Their standard errors, from the residuals. They hold only if the frames' noise is independent.
        deviations: Their standard deviations over the replicates, if there are any.
        status: "ok", "no data", "at a bound" (of a rate), or "undetermined" (the fit ran away, or is not physical).
        fitted: The model's curves, frames first. They are NaN before `t_star`.
        constants: The `k2_prime`, `t_star` and `delay` that were used, as arguments for another fit.

    Examples:
        >>> from mkrem_plugin import fit_kinetics
        >>> reference = np.array([2.0, 5.0, 6.0, 5.0, 4.0, 3.0])
        >>> fit = fit_kinetics(1.5 * reference, "srtm", 600 * np.arange(6), [600] * 6, reference=reference)
        >>> str(fit.status), fit.values["BPnd"].round(3).item()
        ('ok', 0.5)
    """

    values: Parameters
    errors: Parameters
    status: Array
    fitted: Array
    deviations: Parameters = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class _Problem:
    """What all curves of a fit share. `whole_blood` is None with a reference region."""

    timeline: Timeline
    weights: Array
    input: Input
    whole_blood: Array | None
    blood_volume: float | None
    k2_prime: float = np.nan

    def since(self, t_star: float) -> "_Problem":
        """With the frames whose middle lies after `t_star` seconds."""
        return replace(self, weights=self.weights * (self.timeline.middles * MINUTE >= t_star))


@dataclass(frozen=True)
class _Solution:
    """The least-squares solution `x[curve, unknown]`, with the model's Jacobian `[curve, frame, unknown]`."""

    x: Array
    jacobian: Array
    residuals: Array
    parameters: Callable[..., Parameters]  # of the unknowns
    at_bound: Array | bool = False
    to_curve: Array | float = 1.0  # takes the residuals of a plot to those of the curve


def fit_kinetics(
    curves: ArrayLike,
    model: str,
    starts: ArrayLike,
    durations: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    blood: Blood | None = None,
    half_life: float | None = None,
    weighted: bool = True,
    k2_prime: float | None = None,
    t_star: float | None = None,
    delay: float | None = None,
    blood_volume: float | None = None,
    replicates: Iterable[tuple[ArrayLike, ArrayLike | None]] = (),
) -> KineticFit:
    """Minimise `sum(w[t] (C[t] - model[t])^2)` for each curve `C`, with `w = duration * exp(-ln 2 time / half_life)`.

    Args:
        curves: Corrected for decay, frames first: one curve, the `mean` of `measure`, or a whole image.
        model: "srtm", "srtm2" or "mrtm2" with `reference`; "1tcm", "2tcm" or "2tcm-irr" with `blood`; "logan" or
            "patlak" with either.
        starts: Of the frames, in seconds from the injection. There may be gaps between frames.
        durations: Of the frames, in seconds.
        reference: The curve of a region without specific binding.
        blood: The arterial input.
        half_life: In seconds. Without it the weights follow only the frames' lengths.
        weighted: If false, all frames count alike.
        k2_prime: The reference region's efflux rate in 1/min. By default, from SRTM in the curves that bind most.
        t_star: In seconds: only later frames are fitted. By default, where the slope of a plot has settled.
        delay: Seconds to add to the blood's times. By default, what fits the mean curve best.
        blood_volume: `vB`. By default the compartment models fit it, and the plots take 0.
        replicates: Pairs of `curves` and `reference` from resampled counts.

    Examples:
        >>> from mkrem_plugin import Blood, fit_kinetics
        >>> blood = Blood([0, 600, 1800, 3600], plasma=[10.0] * 4)
        >>> starts = np.arange(1200, 3600, 600)
        >>> uptake = 0.03 * 10 * (starts + 300) / 60 + 4
        >>> fit_kinetics(uptake, "patlak", starts, [600] * 4, blood=blood).values["Ki"].round(4).item()
        0.03
    """
    timeline, tissue = Timeline(starts, durations), to_numpy(curves)
    constants = {"k2_prime": k2_prime, "t_star": t_star, "delay": delay, "blood_volume": blood_volume}
    takes = check_model(model, starts, durations, blood, **constants)
    if (reference is None) == (blood is None):
        raise InputError("a kinetic model needs either the curve of a reference region or the blood")
    flat = _by_curve(tissue, timeline)
    usable = np.flatnonzero(_has_data(flat))
    if not len(usable):
        raise InputError("no curve has activity, and a value in every frame")
    chosen = np.random.default_rng(0).permutation(usable)[:_CURVES_FOR_CONSTANTS]
    sample = flat[chosen].astype(float)
    weights = timeline.lengths * 0.5 ** (timeline.middles * MINUTE / (half_life or np.inf))
    weights = (weights / weights.mean() if weighted else np.ones(len(weights))) * (timeline.ends > 0)

    if blood is None:
        problem = _Problem(timeline, weights, _reference_input(reference, timeline), None, None)
    else:
        delay = _checked_delay(sample.mean(axis=0), blood, timeline, weights, delay)
        vessels = blood.input(timeline, delay, whole=True).means
        problem = _Problem(timeline, weights, blood.input(timeline, delay), vessels, blood_volume)
    if "k2_prime" in takes:
        problem = replace(problem, k2_prime=k2_prime or _k2_prime(sample, problem))
    if "t_star" in takes and t_star is None:
        t_star = 0.0 if model == "mrtm2" else _t_star(sample, _MODELS[model], problem)
    problem = problem.since(t_star or 0.0)
    fit = _fit(flat, _MODELS[model], problem)

    def refit(other: ArrayLike, its_reference: ArrayLike | None) -> Parameters:
        again, own = _by_curve(to_numpy(other), timeline), problem
        if blood is None:
            own = replace(problem, input=_reference_input(its_reference, timeline))
        if "k2_prime" in takes and k2_prime is None:  # its noise is part of the parameters'
            own = replace(own, k2_prime=_k2_prime(again[chosen], replace(own, weights=weights)))
        return _fit(again, _MODELS[model], own).values

    def shaped(parameters: Parameters) -> Parameters:
        return {name: each.reshape(tissue.shape[1:]) for name, each in parameters.items()}

    used = {"k2_prime": problem.k2_prime, "t_star": t_star, "delay": delay}
    return KineticFit(
        values=shaped(fit.values),
        errors=shaped(fit.errors),
        deviations=shaped(_deviations(fit.values, (refit(*each) for each in replicates))),
        status=fit.status.reshape(tissue.shape[1:]),
        fitted=fit.fitted.T.reshape(tissue.shape),
        constants={name: float(value) for name, value in used.items() if name in takes and value is not None},
    )


def check_model(
    model: str, starts: ArrayLike, durations: ArrayLike, blood: Blood | None, **constants: float | None
) -> set[str]:
    """Refuse what needs no curve to be refused. Returns the names of the constants that the model takes."""
    if model not in _MODELS:
        raise InputError(f"there is no kinetic model {model!r}, only {', '.join(_MODELS)}")
    timeline, has_blood = Timeline(starts, durations), blood is not None
    is_plot, has_compartments = model in ("logan", "patlak"), "tcm" in model
    if not is_plot and has_blood != has_compartments:
        raise InputError(f"the model {model} needs {'a reference region' if has_blood else 'the blood'}")
    takes = {"delay", "blood_volume"} if has_blood else set() if model in ("srtm", "patlak") else {"k2_prime"}
    takes |= {"t_star"} if is_plot or model == "mrtm2" else set()
    for name, value in constants.items():
        if value is not None and name not in takes:
            raise InputError(f"this fit of the model {model} has no {name.replace('_', '-')}. Leave it out.")
        non_negative(abs(value or 0) if name == "delay" else value or 0, name)
    count = np.count_nonzero(timeline.middles * MINUTE >= (constants.get("t_star") or 0))
    if count < (needed := 3 if is_plot else 7 if model == "2tcm" else 5):
        raise InputError(
            f"the model {model} needs {needed} or more frames, but has {count}. Give a dynamic scan"
            + (", or an earlier t*." if constants.get("t_star") else ".")
        )
    if timeline.starts[0] > LATEST_START and (model == "logan" or not has_blood):
        raise InputError(
            f"the model {model} needs the curves from the injection on, but the first frame starts "
            f"{timeline.starts[0]:.3g} minutes after it. Add the early run, or take an SUVR."
        )
    if timeline.ends[-1] < _SHORTEST_SCAN:
        raise InputError(
            f"the last frame ends after {timeline.ends[-1] * MINUTE:.3g} s. Give the times in seconds, not minutes."
        )
    if blood is not None:
        first, last = (np.asarray(blood.times, float)[[0, -1]] + (constants.get("delay") or 0.0)) / MINUTE
        if first > LATEST_START or last < timeline.ends[-1] / 2:
            raise InputError(
                f"the blood runs from {first:.3g} to {last:.3g} minutes after the injection, but must cover the "
                f"bolus, and half of the scan's {timeline.ends[-1]:.3g} minutes. Check the unit and the "
                "zero of its clock."
            )
    return takes


def _by_curve(curves: Array, timeline: Timeline) -> Array:
    if curves.shape[:1] != timeline.starts.shape:
        raise InputError(
            f"there are times for {len(timeline.starts)} frames, but the curves have shape {curves.shape}"
        )
    return curves.reshape(len(curves), -1).T


def _has_data(curves: Array) -> Array:
    return np.asarray(np.isfinite(curves).all(axis=1) & (curves > 0).any(axis=1))


def _reference_input(reference: ArrayLike | None, timeline: Timeline) -> Input:
    curve = _by_curve(np.asarray(reference, float), timeline)
    if len(curve) != 1 or not _has_data(curve).all() or curve[0] @ timeline.lengths <= 0:
        raise InputError(
            "the reference region needs one curve, with activity, and with a value in every frame"
        )
    return Input.of_frames(timeline, curve[0])


# The models


def _srtm(curves: Array, problem: _Problem) -> _Solution:
    reference = problem.input.means
    # A multiple of the reference has no term that depends on the rate, so any rate fits it.
    rest = _regression([reference], curves, problem, dict).residuals
    is_multiple = np.linalg.norm(rest, axis=1) < 1e-5 * np.linalg.norm(curves, axis=1)

    def parameters(r1: Array, height: Array, rate: Array) -> Parameters:
        k2 = np.where(is_multiple, np.nan, height + r1 * rate)
        return {"BPnd": r1 + height / rate - 1, "R1": r1, "k2": k2, "k2_prime": k2 / r1}

    solution = _search([reference], problem.input.basis, curves, problem, parameters)
    return replace(solution, at_bound=solution.at_bound & ~is_multiple)


def _srtm2(curves: Array, problem: _Problem) -> _Solution:
    reference, k2_prime = problem.input, problem.k2_prime

    def basis(log_rates: Array) -> Array:
        return np.asarray(
            reference.means + (k2_prime - np.exp(log_rates))[:, None] * reference.basis(log_rates)
        )

    def parameters(r1: Array, rate: Array) -> Parameters:
        return {"BPnd": r1 * k2_prime / rate - 1, "R1": r1, "k2": r1 * k2_prime}

    return _search([], basis, curves, problem, parameters)


def _mrtm2(curves: Array, problem: _Problem) -> _Solution:
    reference, k2_prime = problem.input, problem.k2_prime

    def parameters(r1: Array, rate: Array) -> Parameters:
        return {"BPnd": r1 * k2_prime / rate - 1, "R1": r1, "k2": r1 * k2_prime}

    columns = [k2_prime * reference.integrals + reference.means, -problem.timeline.integrals(curves)]
    return _regression(columns, curves, problem, parameters)


def _logan(curves: Array, problem: _Problem) -> _Solution:
    has_blood = problem.whole_blood is not None
    area = problem.input.integrals + (0 if has_blood else problem.input.means / problem.k2_prime)
    positive = np.where(problem.weights > 0, np.where(curves > 0, curves, np.nan), 1)

    def parameters(slope: Array, intercept: Array) -> Parameters:
        return ({"VT": slope} if has_blood else {"BPnd": slope - 1}) | {"intercept": intercept}

    ordinate = problem.timeline.integrals(curves) / positive
    solution = _regression([area / positive, np.ones(len(area))], ordinate, problem, parameters)
    return replace(solution, to_curve=-positive / solution.x[:, 1:])


def _patlak(curves: Array, problem: _Problem) -> _Solution:
    """Both sides are multiplied by the input, so that the frames' weights hold as they are."""
    columns = [problem.input.integrals, problem.input.means]
    return _regression(
        columns, curves, problem, lambda slope, intercept: {"Ki": slope, "intercept": intercept}
    )


def _one_tissue(curves: Array, problem: _Problem) -> _Solution:
    def parameters(height: Array, rate: Array) -> Parameters:
        return {"VT": height / rate, "K1": height, "k2": rate}

    vessels = _vessels(problem)
    return _search(vessels, problem.input.basis, curves, problem, _with_blood_volume(parameters, vessels, 1))


def _irreversible(curves: Array, problem: _Problem) -> _Solution:
    def parameters(ki: Array, height: Array, rate: Array) -> Parameters:
        k1 = ki + height
        return {"Ki": ki, "K1": k1, "k2": rate * height / k1, "k3": rate * ki / k1}

    vessels = _vessels(problem)
    columns = [*vessels, problem.input.integrals]
    return _search(columns, problem.input.basis, curves, problem, _with_blood_volume(parameters, vessels, 2))


def _two_tissues(curves: Array, problem: _Problem) -> _Solution:
    """The best pair of rates on a coarse grid starts a descent for each curve, with the heights solved for."""
    vessels, basis, root = _vessels(problem), problem.input.basis, np.sqrt(problem.weights)
    bounds = problem.input.log_rates[[0, -1]]

    def projection(log_rates: Array, targets: Array) -> tuple[Array, Array]:
        design = np.transpose([*vessels, *basis(log_rates)]) * root[:, None]
        heights = np.linalg.lstsq(design, (targets * root).T)[0]
        return heights, (design @ heights).T - targets * root

    def descent(curve: Array, start: Array) -> Array:
        scale = np.linalg.norm(curve * root)
        found = optimize.least_squares(
            lambda at: projection(at, curve)[1] / scale, start, bounds=bounds, gtol=1e-12
        )
        return np.sort(found.x)

    def parameters(a1: Array, a2: Array, r1: Array, r2: Array) -> Parameters:
        k2 = (a1 * r1 + a2 * r2) / (a1 + a2)
        k4 = r1 * r2 / k2
        return {"VT": a1 / r1 + a2 / r2, "K1": a1 + a2, "k2": k2, "k3": r1 + r2 - k2 - k4, "k4": k4}

    pairs = np.array(list(combinations(problem.input.log_rates[2:-1:5], 2)))
    costs = [
        np.where((heights[-2:] > 0).all(axis=0), (residuals**2).sum(axis=1), np.inf)
        for heights, residuals in (projection(pair, curves) for pair in pairs)
    ]
    log_rates = np.array(list(map(descent, curves, pairs[np.argmin(costs, axis=0)])))
    solution = _at_rates(
        vessels, basis, log_rates, curves, problem, _with_blood_volume(parameters, vessels, 2)
    )
    is_outermost = (np.abs(log_rates[..., None] - bounds) < 1e-2).any(axis=(1, 2))
    return replace(solution, at_bound=is_outermost | (solution.x[:, -4:-2] <= 0).any(axis=1))


def _vessels(problem: _Problem) -> list[Array]:
    """The column of `vB`, if that is fitted."""
    return [] if problem.whole_blood is None or problem.blood_volume is not None else [problem.whole_blood]


def _with_blood_volume(
    parameters: Callable[..., Parameters], vessels: Sequence[Array], heights: int
) -> Callable[..., Parameters]:
    """The unknowns then start with `vB`, and the `heights` that follow it hold a factor `1 - vB`."""

    def with_volume(volume: Array, *rest: Array) -> Parameters:
        return parameters(*(each / (1 - volume) for each in rest[:heights]), *rest[heights:]) | {"vB": volume}

    return with_volume if vessels else parameters


Model: TypeAlias = Callable[[Array, _Problem], _Solution]
_MODELS: dict[str, Model] = {
    "srtm": _srtm,
    "srtm2": _srtm2,
    "mrtm2": _mrtm2,
    "logan": _logan,
    "patlak": _patlak,
    "1tcm": _one_tissue,
    "2tcm": _two_tissues,
    "2tcm-irr": _irreversible,
}


# Least squares, for many curves at once


def _regression(
    columns: Sequence[Array], targets: Array, problem: _Problem, parameters: Callable[..., Parameters]
) -> _Solution:
    """`x = (A' W A)^-1 A' W y`. A column of `A` may be shared, or differ from curve to curve."""
    design = np.stack([np.broadcast_to(column, targets.shape) for column in columns], axis=-1)
    gradient = np.einsum("ntq,nt->nq", design, targets * problem.weights)
    x = np.einsum("npq,nq->np", _inverse_hessian(design, problem.weights), gradient)
    return _Solution(x, design, targets - np.einsum("ntq,nq->nt", design, x), parameters)


def _inverse_hessian(jacobian: Array, weights: Array) -> Array:
    """`(J' W J)^-1`. What the data leave open gets a huge variance, and spoils nothing else."""
    hessian = (jacobian.transpose(0, 2, 1) * weights) @ jacobian
    sizes = np.sqrt(np.einsum("nqq->nq", hessian)) + 1e-100
    scale = sizes[:, :, None] * sizes[:, None]
    unit = np.nan_to_num(hessian / scale) + 1e-13 * np.eye(hessian.shape[-1])
    return np.asarray(np.linalg.inv(unit) / scale)


def _search(
    columns: Sequence[Array],
    basis: Callable[[Array], Array],
    curves: Array,
    problem: _Problem,
    parameters: Callable[..., Parameters],
) -> _Solution:
    """Fit `columns` and one basis function, whose rate is the top of a parabola through the best three."""
    grid, root = problem.input.log_rates, np.sqrt(problem.weights)
    shared = np.linalg.qr((np.reshape(columns, (-1, len(root))) * root).T)[0]
    own = basis(grid) * root
    own -= own @ shared @ shared.T
    explained = (curves @ (own * root / np.linalg.norm(own, axis=1, keepdims=True)).T) ** 2
    best = explained.argmax(axis=1)
    inner = best.clip(1, len(grid) - 2)
    low, top, high = np.take_along_axis(explained, inner[:, None] + [-1, 0, 1], axis=1).T
    offset = np.nan_to_num((high - low) / (2 * (2 * top - low - high))).clip(-1, 1)
    log_rates = grid[inner] + offset * (grid[1] - grid[0])
    solution = _at_rates(columns, basis, log_rates[:, None], curves, problem, parameters)
    return replace(solution, at_bound=best != inner)


def _at_rates(
    columns: Sequence[Array],
    basis: Callable[[Array], Array],
    log_rates: Array,
    curves: Array,
    problem: _Problem,
    parameters: Callable[..., Parameters],
) -> _Solution:
    """The unknowns are the heights of `columns`, those of the basis functions at `log_rates`, and the rates."""
    functions, step = [basis(each) for each in log_rates.T], 1e-5
    linear = _regression([*columns, *functions], curves, problem, parameters)
    slopes = (
        np.stack([basis(each + step) for each in log_rates.T], axis=-1) - linear.jacobian[..., len(columns) :]
    )
    slopes *= (linear.x[:, len(columns) :] / (step * np.exp(log_rates)))[:, None]
    return replace(
        linear,
        x=np.hstack([linear.x, np.exp(log_rates)]),
        jacobian=np.concatenate([linear.jacobian, slopes], -1),
    )


def _fit(curves: Array, model: Model, problem: _Problem) -> KineticFit:
    """Of `curves[curve, frame]`. `fitted` has that shape too."""
    usable = np.flatnonzero(_has_data(curves))
    status, fitted = np.full(len(curves), NO_DATA, object), np.full(curves.shape, np.nan, np.float32)
    values: Parameters = {}
    errors: Parameters = {}
    for chunk in np.split(usable, range(_CURVES_AT_ONCE, len(usable), _CURVES_AT_ONCE)):
        with np.errstate(all="ignore"):
            part = _fit_chunk(curves[chunk].astype(float), model, problem)
        status[chunk], is_ok = part.status, part.status == OK
        fitted[chunk[is_ok]] = part.fitted[is_ok]
        for whole, own in ((values, part.values), (errors, part.errors)):
            for name, each in own.items():
                if name not in whole:
                    whole[name] = np.full(len(curves), np.nan)
                whole[name][chunk[is_ok]] = each[is_ok]
    return KineticFit(values=values, errors=errors, status=status, fitted=fitted)


def _fit_chunk(curves: Array, model: Model, problem: _Problem) -> KineticFit:
    """The errors are `sqrt(g' (J' W J)^-1 g s^2)`, from a parameter's gradient `g` and the residuals' variance."""
    volume, weights = problem.blood_volume or 0.0, problem.weights
    vessels = 0 if problem.whole_blood is None else volume * problem.whole_blood
    solution = model((curves - vessels) / (1 - volume), problem)
    x, values = solution.x, solution.parameters(*solution.x.T)
    variance = solution.residuals**2 @ weights / max(np.count_nonzero(weights) - x.shape[1], 1)
    covariance = _inverse_hessian(solution.jacobian, weights) * variance[:, None, None]
    # A step along the imaginary axis gives a derivative without rounding.
    stepped = [solution.parameters(*(x + 1e-30j * unit).T) for unit in np.eye(x.shape[1])]
    gradients = {name: 1e30 * np.imag([each[name] for each in stepped]) for name in values}
    errors = {
        name: np.sqrt(np.abs(np.einsum("pn,npq,qn->n", each, covariance, each))) + 0 * values[name]
        for name, each in gradients.items()
    }
    main = next(iter(values))
    is_sound = np.isfinite(values[main] + errors[main])
    if main != "Ki":
        is_sound &= errors[main] < LARGEST_ERROR * (values[main] + (main == "BPnd"))
    for name in values.keys() & {*_POSITIVE}:
        is_sound &= ~(values[name] <= 0)
    fitted = curves - (1 - volume) * solution.residuals * solution.to_curve
    return KineticFit(
        values=values,
        errors=errors,
        status=np.array([OK, UNDETERMINED, AT_A_BOUND], object)[np.maximum(~is_sound, 2 * solution.at_bound)],
        fitted=np.where(weights > 0, fitted, np.nan),
    )


def _deviations(values: Parameters, replicates: Iterable[Parameters]) -> Parameters:
    """NaN where over a quarter of the replicates fail, as the rest would understate the spread."""
    if len(others := list(replicates)) < 2:
        return {}
    spreads = {}
    for name in values:
        stack = np.ma.masked_invalid([other[name] for other in others])
        is_known = (stack.count(axis=0) >= max(0.75 * len(others), 2)) & np.isfinite(values[name])
        spreads[name] = np.where(is_known, stack.std(axis=0, ddof=1).filled(np.nan), np.nan)
    return spreads


# The constants that all curves share


def _k2_prime(curves: Array, problem: _Problem) -> float:
    """The median of SRTM's `k2 / R1` over the quarter of the curves that bind most, which determine it best."""
    values = _fit(curves, _srtm, problem).values
    is_known = np.isfinite(values["k2_prime"]) & (values["BPnd"] > 0.05)
    if not is_known.any():
        raise InputError("k2' cannot be found, as SRTM shows binding in none of the curves. Give its value.")
    binding, rates = values["BPnd"][is_known], values["k2_prime"][is_known]
    return float(np.median(rates[binding >= np.quantile(binding, 0.75)]))


def _t_star(curves: Array, model: Model, problem: _Problem) -> float:
    """The first frame from which on the slope stays that of the scan's last third, in three curves of four.

    A slope stays if it differs by less than 1%, or by less than the standard error of the last.
    """
    timeline = problem.timeline
    last = min(
        np.searchsorted(timeline.middles, timeline.ends[-1] * 2 / 3), len(timeline.starts) - _FEWEST_FRAMES
    )
    candidates = timeline.starts[: max(last, 0) + 1] * MINUTE
    fits = [_fit(curves, model, problem.since(start)) for start in candidates]
    main = next(iter(fits[0].values))
    slopes = np.array([fit.values[main] + (main == "BPnd") for fit in fits])
    stays = np.abs(slopes - slopes[-1]) <= np.maximum(_SETTLED * np.abs(slopes[-1]), fits[-1].errors[main])
    settled = np.logical_and.accumulate(stays[::-1])[::-1][:, stays[-1]]
    return float(candidates[np.argmax(settled.mean(axis=1) >= 0.75) if settled.size else -1])


def _checked_delay(
    curve: Array, blood: Blood, timeline: Timeline, weights: Array, delay: float | None
) -> float:
    """The given delay or the best one, after a refusal of blood that cannot be that of `curve`."""
    area = blood.input(timeline, delay or 0.0, whole=True).means @ timeline.lengths
    if not _TISSUE_OVER_BLOOD[0] < (ratio := curve @ timeline.lengths / area) < _TISSUE_OVER_BLOOD[1]:
        raise InputError(f"the tissue holds {ratio:.2g} times the blood's activity. Check the units of both.")
    if delay is not None:
        return delay
    if timeline.ends[0] > _LONGEST_EARLY_FRAME:  # no frame shows the arrival
        return 0.0
    best = _least_delay(curve, blood, timeline)
    if abs(best) > _LONGEST_DELAY:
        raise InputError(
            f"the tracer reaches the blood {abs(best):.0f} s {'before' if best > 0 else 'after'} the tissue, so the "
            "blood seems to be on another clock. Count its times as the frames', or give the delay."
        )
    misfit = partial(_spectral_misfit, curve, blood, timeline, weights)
    best = min(best + np.arange(-60.0, 91, 10), key=misfit)
    found = optimize.minimize_scalar(misfit, bounds=(best - 10, best + 10), options={"xatol": 0.05})
    return round(float(found.x), 1) if found.fun < _CLEARLY_BETTER * misfit(0.0) else 0.0


def _least_delay(curve: Array, blood: Blood, timeline: Timeline) -> float:
    """The smallest shift after which a tissue rises no sooner than the plasma, and no later than its integral."""
    times, plasma = np.asarray(blood.times, float), np.asarray(blood.plasma, float)
    frame, *samples = (
        int(np.argmax(each > _RISEN * each.max()))
        for each in (curve, plasma, np.cumsum(plasma * np.gradient(times)))
    )
    soonest, latest = np.sort(times[samples])
    first, last = timeline.starts[max(frame - 1, 0)] * MINUTE, timeline.ends[frame] * MINUTE
    return float(np.clip(0, first - latest, last - soonest))


def _spectral_misfit(curve: Array, blood: Blood, timeline: Timeline, weights: Array, delay: float) -> float:
    """Of the best positive sum of the blood and of the responses to it, which holds for any compartments."""
    plasma, whole = (blood.input(timeline, delay, whole=each) for each in (False, True))
    columns = np.vstack([whole.means, plasma.integrals, plasma.responses(np.exp(plasma.log_rates))])
    columns *= np.sqrt(weights)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-100
    return float(optimize.nnls(columns.T, curve * np.sqrt(weights), maxiter=10_000)[1])
