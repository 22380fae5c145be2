"""Phantoms, simulated scans and measures of error, on which the paper's study is built."""

from mkrem_plugin.evaluation.phantom import Patient, Phantom, brain_phantom, patient_from, phantom_from_maps
from mkrem_plugin.evaluation.simulation import Simulation, bias_and_variance, lesion_recovery, mse, simulate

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
