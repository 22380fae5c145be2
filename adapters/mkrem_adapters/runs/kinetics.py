"""A job's kinetic model and its window of time: the table of fits, and the parametric maps."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.curves import Curves, FrameTimes, blood_sidecars, read_blood
from mkrem_adapters.formats.tables import Row, columns_of, write_table
from mkrem_adapters.options.regions import KineticOptions, minutes_of
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin import quantification
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_PARAMETERS = ("BPnd", "VT", "Ki", "R1", "K1", "k2", "k3", "k4", "k2_prime", "vB", "intercept")
FIT_COLUMNS = (
    *("label", "name", "model", "status"),
    *(name + tail for name in _PARAMETERS for tail in ("", "_se", "_sd")),
    *("t_star", "delay", "suvr", "reference"),
)
_MAP_UNITS = {"BPnd": "unitless", "R1": "unitless", "VT": "mL/cm^3", "K1": "mL/cm^3/min", "Ki": "1/min"}
_FAINTEST = 0.15  # of the regions' median activity: a fainter voxel lies outside the head
_COVERED = 0.95  # of a window; clocks and headers disagree by up to a minute
_ARRIVED, _SHORT_FRAME = 0.8, 60.0  # of a curve's peak; s


def window_weights(window: str, times: FrameTimes, source: object) -> Array:
    """The seconds of each frame that lie in the window."""
    first, last = 60 * np.array(minutes_of(window))
    if not times.frames:
        raise InputError(
            f"{source}: --window needs the frames' times, which it does not state. Add a BIDS sidecar."
        )
    starts, ends = times.starts, times.starts + times.durations
    inside = np.maximum(np.minimum(ends, last) - np.maximum(starts, first), 0)
    if inside.sum() < _COVERED * (last - first):
        zero = (
            "its time zero, as it states no injection (see --uptake-time)"
            if times.injection is None
            else "the injection"
        )
        raise InputError(
            f"{source}: its frames cover {inside.sum() / 60:.3g} of the minutes {window}. They lie from "
            f"{starts[0] / 60:.4g} to {ends[-1] / 60:.4g} minutes after {zero}. Choose another --window."
        )
    if times.durations[inside > 0].sum() > 2 * (last - first):
        refuse_unless_forced(
            "%s: its frames reach far beyond the minutes %s. Choose a --window that fits them.",
            source,
            window,
        )
    return np.asarray(inside)


def map_names(options: KineticOptions) -> list[str]:
    """The two-tissue models have no maps, as voxels are too noisy for them."""
    outcome = {"logan": ["VT" if options.blood else "BPnd"], "patlak": ["Ki"], "1tcm": ["VT", "K1"]}
    if options.model is None or options.model.startswith("2tcm"):
        return []
    names = outcome.get(options.model, ["BPnd", "R1"])
    return [*names, f"{names[0]}SD"] if getattr(options, "uncertainty", None) else names


def write_fits(path: Path, rows: Sequence[Row]) -> None:
    write_table(path, rows, [name for name in columns_of(rows, FIT_COLUMNS) if name in FIT_COLUMNS])


class Kinetics:
    """The model of `--model` for one scan. Made before the long work, so that bad input is refused early."""

    def __init__(
        self, options: KineticOptions, inputs: Inputs, times: FrameTimes, units: str | None, source: Path
    ) -> None:
        from mkrem_plugin.quantification.kinetics import check_model

        assert options.model
        if not times.frames:
            raise InputError(
                f"{source}: --model needs the frames' times, which it does not state. Give FrameTimesStart and "
                "FrameDuration in a BIDS sidecar."
            )
        self._options, self._times, self._source = options, times, source
        self._constants = {
            "k2_prime": options.k2_prime,
            "t_star": options.t_star and 60 * options.t_star,
            "delay": options.delay,
            "blood_volume": options.blood_volume,
        }
        self._blood = None
        if options.blood:
            self._blood = quantification.Blood(*read_blood(options.blood, times, units))
            inputs.add("blood", [file for path in options.blood for file in (path, *blood_sidecars(path))])
        with blaming(source):
            check_model(options.model, times.starts, times.durations, self._blood, **self._constants)
        self._decay = times.decay_factors(source, to_injection=bool(options.blood))
        if options.weights and not times.half_life:
            log.info("%s states no half-life, so the weights follow only the frames' lengths.", source)

    def rows(
        self,
        curves: Curves,
        reference: Array | None,
        named: Sequence[str],
        replicates: Iterable[tuple[Array, Array | None]] = (),
    ) -> list[Row]:
        """A row for each region, which also has its curve and the fitted one. `named` are the reference regions.

        The constants that these curves give then hold for the maps.
        """
        self._check_start(curves.values)
        fit = self._fit(curves.values, reference, replicates)
        self._constants |= fit.constants
        shared: dict[str, Any] = {"model": self._options.model, **fit.constants}
        shared |= {"t_star": fit.constants["t_star"] / 60} if "t_star" in fit.constants else {}
        shared |= {} if self._blood else {"reference": ", ".join(named)}
        arrays = {
            name + tail: each[name]
            for name in fit.values
            for tail, each in (("", fit.values), ("_se", fit.errors), ("_sd", fit.deviations))
            if each
        }
        _log_outcome(fit.status, fit.constants)
        return [
            ({"label": curves.labels[index]} if curves.labels else {})
            | {"name": name, "model": shared["model"], "status": fit.status[index]}
            | {column: float(each[index]) for column, each in arrays.items()}
            | shared
            | {
                "times": np.array([frame.start + frame.duration / 2 for frame in self._times.frames]),
                "measured": curves.values[:, index],
                "fitted": fit.fitted[:, index] / self._decay if fit.status[index] == "ok" else None,
            }
            for index, name in enumerate(curves.names)
        ]

    def maps(
        self,
        image: Volume,
        unit: float,
        labelled: Array,
        curves: Curves,
        reference: Array | None,
        replicates: Iterable[tuple[Array, Array | None]],
    ) -> dict[str, Volume]:
        """Of the voxels that are `labelled` or active. `unit` takes the values to those of the `curves`."""
        if not (names := map_names(self._options)):
            log.info(
                "The model %s is fitted to the regions only. For a map, use logan or patlak.",
                self._options.model,
            )
            return {}
        durations = self._times.durations
        least = _FAINTEST * np.nanmedian(durations @ curves.values)
        inside = labelled | (np.tensordot(np.float32(unit * durations), image.data, 1) > least)
        others = ((unit * frames[:, inside], its_reference) for frames, its_reference in replicates)
        fit = self._fit(unit * image.data[:, inside], reference, others)
        if share := 100 * np.mean(fit.status != "ok"):
            hint = " srtm2 is steadier in voxels." if self._options.model == "srtm" else ""
            log.info(
                "The fit failed in %.1f%% of the head's voxels, which are NaN in the maps.%s", share, hint
            )
        fields = {"ModelName": self._options.model, "ModelConstants": fit.constants}
        maps = {}
        for name in names:
            data, parameter = np.full(image.shape, np.nan, np.float32), name.removesuffix("SD")
            data[inside] = (fit.values if name == parameter else fit.deviations).get(parameter, np.nan)
            units = "mL/cm^3/min" if parameter == "Ki" and self._blood else _MAP_UNITS[parameter]
            maps[name] = replace(
                Volume(data, image.affine, units=units), has_position=image.has_position, bids_fields=fields
            )
        return maps

    def _fit(
        self, values: Array, reference: Array | None, replicates: Iterable[tuple[Array, Array | None]]
    ) -> "quantification.KineticFit":
        def corrected(values: Array, reference: Array | None) -> tuple[Array, Array | None]:
            return values * self._decay[
                :, None
            ], None if self._blood or reference is None else reference * self._decay

        values, reference = corrected(values, reference)
        with blaming(self._options.blood[0] if self._blood else self._source):
            return quantification.fit_kinetics(
                values,
                str(self._options.model),
                self._times.starts,
                self._times.durations,
                reference=reference,
                blood=self._blood,
                half_life=self._times.half_life,
                weighted=self._options.weights,
                replicates=(corrected(*each) for each in replicates),
                **self._constants,
            )

    def _check_start(self, values: Array) -> None:
        """A scan that seems to start with the injection must show the tracer's arrival."""
        mean, times = np.nansum(values, axis=1), self._times
        can_tell = times.injection is None or times.durations[0] <= _SHORT_FRAME
        if can_tell and times.starts[0] < _SHORT_FRAME and mean[0] > _ARRIVED * mean.max():
            refuse_unless_forced(
                "%s: its first frame is already at the curves' peak, so the scan began well after the injection. "
                "State that time, as InjectionStart in the sidecar or with --uptake-time.",
                self._source,
            )


def _log_outcome(status: Array, constants: Mapping[str, float]) -> None:
    words = {
        "k2_prime": "k2' is {:.4g}/min",
        "t_star": "t* is {:.0f} s",
        "delay": "the blood's delay is {:.1f} s",
    }
    if constants:
        log.info(
            "In the fits, %s.", " and ".join(words[name].format(value) for name, value in constants.items())
        )
    if failed := Counter(status[status != "ok"]):
        causes = ", ".join(f"{count} {cause}" for cause, count in failed.items())
        log.warning("%d of %d fits have no value: %s.", failed.total(), len(status), causes)
