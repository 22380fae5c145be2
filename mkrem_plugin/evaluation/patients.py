"""Patients whose disease is no ball, and whose uptake their guide explains only in part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation.anatomy import RandomField, voxel_points
from mkrem_plugin.evaluation.phantom import Phantom
from mkrem_plugin.projectors import GaussianBlur

FOCUS, LOBE, GLIOMA, METASTASIS = "cortical focus", "lobe", "glioma", "metastasis"

_PATCHINESS, _PATCH_WAVELENGTH_MM = 0.08, 35.0  # of uptake within one tissue
_FOCUS_FWHM_MM, _FOCUS_FALL = 14.0, 0.5
_LOBE_RADIUS_MM, _LOBE_FALL = 30.0, 0.3
_GLIOMA_RADIUS_MM, _GLIOMA_UPTAKE, _NECROSIS = 13.0, 5.0, 0.6
_METASTASIS_RADIUS_MM, _METASTASIS_UPTAKE = 4.0, 8.0
_SURROUNDINGS_MM, _SPOT_FWHM_MM = 4.0, 4.0


@dataclass(frozen=True, eq=False)
class Patient:
    """A `control`, and `findings`: images that disease adds to its activity. The guide shows none of them.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, patient_from
        >>> patient = patient_from(brain_phantom(ImageGrid((48, 48), 4.5)))
        >>> halved = (patient.diseased().activity - patient.control.activity) / 2
        >>> print(f"{patient.kept(halved, 'glioma'):.1f}")
        0.5
    """

    control: Phantom
    findings: Mapping[str, Array]

    def diseased(self, names: Sequence[str] | None = None) -> Phantom:
        """With these findings, or with all."""
        change = sum(self.findings[name] for name in names or self.findings)
        return replace(self.control, healthy=np.maximum(self.control.healthy + change, 0))

    def kept(self, difference: Array, name: str) -> float:
        """How much of a finding `f` shows in the patient's image less the control's: `<difference, f> / <f, f>`."""
        finding = self.findings[name]
        return float(np.vdot(difference, finding) / np.vdot(self._change, finding))

    def shape_error(self, difference: Array, name: str) -> float:
        """The relative error of that difference, in the finding and within 4 mm of it."""
        size = np.abs(self.findings[name])
        distance = ndimage.distance_transform_edt(size < 0.2 * size.max(), self.control.grid.voxel_size)
        near = distance <= _SURROUNDINGS_MM
        return float(np.linalg.norm((difference - self._change)[near]) / np.linalg.norm(self._change[near]))

    def false_finding(self, image: Array) -> float:
        """The worst error in an image of the control after a blur of 4 mm, over the brain's mean activity."""
        control = self.control
        brain = control.grey + control.white > 0.5
        errors = GaussianBlur(image.shape, control.grid.voxel_size, _SPOT_FWHM_MM)(image - control.activity)
        return float(np.abs(errors[brain]).max() / control.activity[brain].mean())

    @property
    def _change(self) -> Array:
        return np.asarray(self.diseased().activity - self.control.activity)


def patient_from(phantom: Phantom, *, seed: int = 0) -> Patient:
    """The phantom without its lesion, with patchy uptake, and with a finding in each quarter of the brain.

    A small cortical focus falls by up to 50%, and a lobe's grey matter by 30%. An irregular glioma with a necrotic
    core rises to 5, and a metastasis of 8 mm to 8, where white matter is 1. Each seed draws other outlines.

    Examples:
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, patient_from
        >>> list(patient_from(brain_phantom(ImageGrid((48, 48), 4.5))).findings)
        ['cortical focus', 'lobe', 'glioma', 'metastasis']
    """
    random, points = np.random.default_rng([seed, 2]), voxel_points(phantom.grid)
    healthy = phantom.healthy * np.exp(_PATCHINESS * RandomField(_PATCH_WAVELENGTH_MM, random)(points))
    middle = np.array([np.average(along, weights=phantom.grey + phantom.white) for along in points])
    right, front = (points[axis] > middle[axis] for axis in (0, 1))
    from_middle = np.sqrt(sum((along - at) ** 2 for along, at in zip(points, middle, strict=True)))
    cortex = phantom.grey * (from_middle > np.average(from_middle, weights=phantom.grey))

    def distance(tissue: Array) -> Array:
        centre = phantom.deepest(tissue)
        return np.asarray(np.sqrt(sum((along - at) ** 2 for along, at in zip(points, centre, strict=False))))

    def ragged(distances: Array, radius: float) -> Array:
        return np.asarray(distances * np.exp(0.25 * RandomField(2.5 * radius, random)(points)))

    def within(distances: Array, radius: float, rim: float = max(phantom.grid.voxel_size)) -> Array:
        return np.asarray(np.clip(0.5 + (radius - distances) / rim, 0, 1))

    focus = 0.5 ** ((2 * distance(cortex * (right & front)) / _FOCUS_FWHM_MM) ** 2)
    lobe = within(ragged(distance(cortex * (~right & ~front)), _LOBE_RADIUS_MM), _LOBE_RADIUS_MM, 15)
    from_glioma = ragged(distance(phantom.white * (~right & front)), _GLIOMA_RADIUS_MM)
    viable = 1 - _NECROSIS * within(from_glioma, 0.4 * _GLIOMA_RADIUS_MM)
    metastasis = within(distance(phantom.white * (right & ~front)), _METASTASIS_RADIUS_MM)
    findings = {
        FOCUS: -_FOCUS_FALL * focus * phantom.grey * healthy,
        LOBE: -_LOBE_FALL * lobe * phantom.grey * healthy,
        GLIOMA: within(from_glioma, _GLIOMA_RADIUS_MM) * (_GLIOMA_UPTAKE * viable - healthy),
        METASTASIS: metastasis * (_METASTASIS_UPTAKE - healthy),
    }
    control = replace(phantom.without_lesion(), healthy=healthy.astype(np.float32))
    return Patient(control, {name: change.astype(np.float32) for name, change in findings.items()})
