"""What a PETSIRD header says of the patient, the tracer, the time and the energies."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.clock import Moment
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.exam import Patient, Timing, Tracer, dose_in_becquerels
from mkrem_adapters.formats.nuclides import find_nuclide, nuclide_name
from mkrem_adapters.formats.positions import ENTRY_CODES, SIDE_CODES, from_code
from mkrem_plugin.errors import InputError


def read_exam(exam: Any, path: Path) -> dict[str, Any]:
    """Fields of an `Acquisition`. Time zero is the start of the acquisition, which time blocks count from."""
    if exam is None:
        return {}
    zero, patient = _moment(exam.start_of_acquisition), exam.patient
    facts: dict[str, Any] = {
        "patient_position": _position(exam, path),
        "patient": Patient.stated(patient.patients_weight, patient.patients_size, patient.patients_sex),
        "timing": zero.as_time_zero() if zero else Timing(),
    }
    if not exam.radiopharmaceuticals:
        return facts
    if len(exam.radiopharmaceuticals) > 1:
        doubt(
            "%s lists several tracers. The first one's half-life and dose are taken. Remove the others.", path
        )
    given = exam.radiopharmaceuticals[0]
    coded, injected = given.radionuclide_code_sequence, _moment(given.radiopharmaceutical_start_date_time)
    if nuclide := find_nuclide(coded.code_meaning, code=coded.code_value):
        facts |= {"half_life": nuclide.half_life, "branching_fraction": nuclide.positron_fraction}
    if zero and injected:
        facts["timing"] = zero.as_time_zero(
            injection=zero.seconds_to(injected, half_life=facts.get("half_life"))
        )
    facts["tracer"] = Tracer(
        name=given.radiopharmaceutical_code_sequence.code_meaning or None,
        radionuclide=nuclide.name if nuclide else nuclide_name(coded.code_meaning),
        dose=dose_in_becquerels(given.radionuclide_total_dose),
    )
    return facts


def read_energies(scanner: Any, module_type: int) -> dict[str, Any]:
    """Fields of an `Acquisition`. All the energy bins together make its window."""
    bins, resolutions = scanner.event_energy_bin_edges, scanner.energy_resolution_at_511
    edges = [float(edge) for edge in bins[module_type].edges] if module_type < len(bins) else []
    resolution = float(resolutions[module_type]) if module_type < len(resolutions) else 0.0
    return {
        "energy_window": (edges[0], edges[-1]) if edges and 0 < edges[0] < edges[-1] < np.inf else None,
        "energy_resolution": round(resolution, 6) if 0 < resolution < 1 else None,
    }


def _moment(stated: Any) -> Moment | None:
    """A time that was never set reads as the start of 1970."""
    nanoseconds = 0 if stated is None else int(stated.numpy_value.astype(np.int64))
    moment = Moment.of(datetime(1970, 1, 1) + timedelta(microseconds=nanoseconds // 1000))
    return moment if nanoseconds else None


def _position(exam: Any, path: Path) -> str | None:
    stated = exam.patient_orientation
    end, lying = (
        stated.patient_gantry_relationship_code_sequence,
        stated.patient_orientation_modifier_code_sequence,
    )
    entry = from_code(ENTRY_CODES, end.code_value, end.code_meaning)
    side = from_code(SIDE_CODES, lying.code_value, lying.code_meaning)
    if not (entry and side) and (entry or "HF") + (side or "S") != "HFS":
        raise InputError(
            f"{path}: it states only half the patient position ({entry or side}). Add the other."
        )
    return entry + side if entry and side else None
