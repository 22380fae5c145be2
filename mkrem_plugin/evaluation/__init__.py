"""Phantoms, simulated scans and measures of error, on which the paper's study is built."""

from mkrem_plugin.evaluation.metrics import bias_and_variance, lesion_recovery, mse
from mkrem_plugin.evaluation.patients import Patient, patient_from
from mkrem_plugin.evaluation.phantom import Phantom, brain_phantom, phantom_from_maps
from mkrem_plugin.evaluation.simulation import Simulation, simulate

__all__ = [
    "Patient",
    "Phantom",
    "Simulation",
    "bias_and_variance",
    "brain_phantom",
    "lesion_recovery",
    "mse",
    "patient_from",
    "phantom_from_maps",
    "simulate",
]
