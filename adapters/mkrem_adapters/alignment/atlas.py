"""Brings an atlas from its template to a subject's T1.

1. An affine map takes the template's brain to the subject's. It maximises their correlation, from several starts.
2. SimpleITK evens out the T1's bias field with N4, and deforms the template with symmetric demons.
3. Each voxel near a region's edge goes to the class `c` with the greatest `prior_c(x) * likelihood_c(T1(x))`. The
   classes are the regions and the unlabelled fluid, grey and white matter. A prior is the class's warped mask with a
   soft edge, and a likelihood is a Gaussian about its median intensity in this subject, with a floor.

The last step matters most in the cortex, whose folds no warp can match.
"""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, optimize
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.bids.sidecar import name_parts
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import Box, bounding_box, transformed

log = logging.getLogger(__name__)

VOXEL = 2.0  # mm, of the registration
DEMONS = ((4, 60), (2, 60), (1, 30))  # shrink factors, and their iterations
STIFFNESS = 1.5  # the sigma that smooths the displacements, in a level's voxels
FARTHEST = 20.0  # mm that the deformation is taken to move a region
DENOISING = 0.4  # mm, the sigma that smooths the T1 for its likelihoods
REACH = 2.0  # mm, the sigma of a prior's edge
FIRMNESS = 0.2  # the share of the sharp mask in a prior, which holds an edge that has no contrast
SPREAD = 0.25  # the sigma of a likelihood, as a share of the contrast between grey and white matter
LIKELIHOOD_FLOOR = 1e-3  # so that the inside of a region never changes
UNSEEN_TISSUE = 0.2  # the prior of fluid or white matter where the template has another unlabelled tissue
LEAST_CORRELATION = 0.45  # T1s give about 0.7, and other contrasts 0.2

_NEEDS_EXTRA = "An atlas needs {}. In mkrem's checkout, run: pip install '.[atlas]'"
_USUAL_TEMPLATE = "MNI152NLin2009cAsym"


@dataclass(frozen=True)
class Atlas:
    """The files of an atlas: its regions, the T1 that they lie on, and their names if TemplateFlow has them."""

    labels: Path
    template: Path
    names: Path | None = None


def find_atlas(atlas: str, template: Path | None = None) -> Atlas:
    """`atlas` is an image on `template`, or a name in TemplateFlow, whose files are fetched if they must be."""
    if os.path.exists(atlas):  # noqa: PTH110 (unlike Path.exists, it takes any text)
        if template is None:
            raise InputError(
                f"{atlas}: an atlas needs the T1 that it was drawn on. Give that with --template."
            )
        return Atlas(Path(atlas), template)
    if not re.fullmatch(r"[\w+-]+", atlas):
        raise InputError(f"{atlas}: there is no such atlas. Check the path, or give a name in TemplateFlow.")
    try:
        from templateflow import TemplateFlowClient
    except ImportError as error:
        raise InputError(_NEEDS_EXTRA.format("TemplateFlow's client")) from error
    client = TemplateFlowClient()
    client.cache.ensure()
    labels = _listed_atlas(client.cache.config.root, atlas)
    found = Atlas(labels, template or _listed_template(labels), _listed_names(labels))
    for path in filter(None, (found.labels, None if template else found.template, found.names)):
        _fetch(client, path)
    return found


def _listed_atlas(root: Path, name: str) -> Path:
    """`name` is that of an atlas, with further entities if it has variants: `HOCPAL_desc-th25`."""
    first, *more = name.casefold().split("_")
    wanted = {first if "-" in first else f"atlas-{first}", *more}
    images = [path for kind in ("dseg", "probseg") for path in sorted(root.glob(f"tpl-*/tpl-*_{kind}.nii*"))]
    matches = [path for path in images if wanted <= set(_stem(path).casefold().split("_"))]
    if not matches:
        known = sorted({name_parts(path)[0].get("atlas", "") for path in images} - {""})
        raise InputError(
            f"TemplateFlow's folder {root} lists no atlas {name[:80]!r}. It has: {', '.join(known) or 'none'}."
        )
    best = min(
        matches, key=lambda path: (path.parent.name != f"tpl-{_USUAL_TEMPLATE}", "probseg" in path.name)
    )
    kin = [
        path for path in matches if (path.parent, name_parts(path)[1]) == (best.parent, name_parts(best)[1])
    ]
    if len(variants := sorted({_variant(path) for path in kin})) > 1:
        listed = ", ".join(each.removeprefix("atlas-") for each in variants)
        raise InputError(f"The atlas {name} has several variants. Give one of: {listed}.")
    return min(kin, key=_preference)


def _listed_template(labels: Path) -> Path:
    if not (t1s := list(labels.parent.glob("tpl-*_T1w.nii*"))):
        raise InputError(f"{labels.parent}: this template has no T1. Give one with --template.")
    return min(t1s, key=lambda path: (bool(_variant(path)), *_preference(path)))


def _listed_names(labels: Path) -> Path | None:
    variants = (_variant(labels), _variant(labels).partition("_")[0])
    tables = sorted(labels.parent.glob("tpl-*seg.tsv"))
    # TemplateFlow has misspelt the name of CerebrA's table.
    by_variant = {_variant(path).replace("CerebA", "CerebrA"): path for path in tables}
    return next(filter(None, map(by_variant.get, variants)), None)


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def _variant(path: Path) -> str:
    """The entities that tell one file of a template from another, but for its resolution."""
    return "_".join(part for part in _stem(path).split("_")[1:-1] if not part.startswith("res-"))


def _preference(path: Path) -> tuple[bool, str]:
    """The first resolution, which is 1 mm in the usual templates, of those that are at hand."""
    return not _is_fetched(path), name_parts(path)[0].get("res", "").zfill(2)


def _is_fetched(path: Path) -> bool:
    """TemplateFlow lists what it has not fetched as empty files, and DataLad as broken links."""
    return path.is_file() and path.stat().st_size > 0


def _fetch(client: Any, path: Path) -> None:
    if _is_fetched(path):
        return
    try:
        client.get(None, **_entities(client, path))
    except (OSError, RuntimeError) as error:
        if path.is_file() and not path.is_symlink() and os.access(path, os.W_OK):
            path.write_bytes(b"")  # a download that broke off would pass for the whole file
        raise InputError(
            f"{path.name} could not be fetched from TemplateFlow ({type(error).__name__}). If this machine is offline, "
            f"run `templateflow get {path.parent.name[4:]}` on another, copy its TemplateFlow folder here, and set "
            "TEMPLATEFLOW_HOME to it. Or give your own files as --atlas and --template."
        ) from error


def _entities(client: Any, path: Path) -> dict[str, Any]:
    entities = client.cache.layout.get_file(str(path)).get_entities(metadata=False)
    return {"desc": None, **{key: value for key, value in entities.items() if key != "template"}}


def warp_atlas(regions: Volume, template: Volume, t1: Volume, *, fit_edges: bool = True) -> Volume:
    """`regions`, which lie on `template`, on the grid of the subject's `t1`.

    They are whole labels, or a 4-D stack of masks or probabilities from 0 to 1. Probabilities are only warped.
    """
    warp = _Warp(template, t1)
    tissues = _Tissues(warp) if fit_edges else None

    def brought(values: Array) -> Array:
        present = np.unique(values)
        if not np.array_equal(present, present.round()):
            return warp.pull(Volume(values, regions.affine), nearest=False)
        numbers = np.concatenate([[0], present[present != 0]]).astype(values.dtype)
        indices = np.where(values != 0, np.searchsorted(numbers[1:], values) + 1, 0)
        warped = warp.pull(Volume(indices, regions.affine), nearest=True).astype(np.int32)
        return np.asarray(numbers[tissues.fitted(warped) if tissues else warped])

    data = np.stack(list(map(brought, regions.data))) if regions.data.ndim == 4 else brought(regions.data)
    return Volume(
        data, t1.affine, frame_of_reference=t1.frame_of_reference, patient_position=t1.patient_position
    )


class _Warp:
    """The map from the RAS points of a subject's T1 to those of a template, and the T1's bias field."""

    def __init__(self, template: Volume, t1: Volume) -> None:
        sitk = _simple_itk()
        t1 = replace(
            t1, data=t1.data - min(np.percentile(t1.data[::4, ::4, ::4], 1), 0)
        )  # UNIT1 may start at -0.5
        self.template, self.t1 = template, t1
        moving, subject = _normalised(template, "The template"), _normalised(t1, "The T1")
        depth = ndimage.distance_transform_edt(~_brain(moving), moving.voxel_size)  # mm outside the brain
        self._affine = _affine_map(moving, depth <= 6, subject)

        # From here on the subject lies on the template's grid, around its brain.
        box = bounding_box(depth <= 10)
        moving, depth = _cropped(moving, box), depth[box]
        self.brain, placed = replace(moving, data=depth == 0), self._affine @ moving.affine
        seen = self.brain.data & coverage(subject, moving.shape, placed)
        if seen.sum() < 0.5 * self.brain.data.sum():
            raise InputError(
                "The T1 covers under half of the brain, so no atlas can be placed. Give a whole one."
            )
        fixed = replace(moving, data=resample(subject, moving.shape, placed, min_overlap=0))
        self.bias = Volume(_bias_field(fixed, seen & (moving.data > 0.6)), placed)
        matched = _matched(ndimage.gaussian_filter(fixed.data / self.bias.data, 0.5), moving.data, seen)
        weight = ndimage.gaussian_filter(
            np.float32((depth <= 4) & coverage(subject, moving.shape, placed)), 1
        )
        images = [_to_itk(replace(moving, data=weight * each)) for each in (matched, moving.data)]
        deformation = sitk.DisplacementFieldTransform(_demons(*images))

        warped = _from_itk(sitk.Resample(_to_itk(moving), deformation))
        _check_fit(warped, matched, seen, self.brain.data)
        inverse = np.linalg.inv(self._affine)
        to_template = sitk.AffineTransform(inverse[:3, :3].ravel().tolist(), inverse[:3, 3].tolist())
        self._transform = sitk.CompositeTransform([deformation, to_template])

    def pull(self, volume: Volume, *, nearest: bool) -> Array:
        """An image in the template's coordinates on the T1's grid. Only the box that it may reach is computed."""
        sitk, result = _simple_itk(), np.zeros(self.t1.shape, np.float32)
        box = self._box_around(volume)
        interpolator = sitk.sitkNearestNeighbor if nearest else sitk.sitkLinear
        grid = _to_itk(_cropped(self.t1, box))
        result[box] = _from_itk(sitk.Resample(_to_itk(volume), grid, self._transform, interpolator))
        return result

    def _box_around(self, volume: Volume) -> Box:
        ends = [(axis.start, axis.stop) for axis in bounding_box(volume.data != 0)]
        to_voxels = np.linalg.solve(self.t1.affine, self._affine @ volume.affine)
        corners = _applied(to_voxels, np.transpose(list(product(*ends))))
        margin, last = FARTHEST / np.array(self.t1.voxel_size), np.subtract(self.t1.shape, 1)
        low, high = (
            np.clip(each, 0, last).astype(int).tolist()
            for each in (corners.min(axis=1) - margin, corners.max(axis=1) + margin)
        )
        return tuple(slice(start, stop + 1) for start, stop in zip(low, high, strict=True))


def _check_fit(template: Array, t1: Array, seen: Array, brain: Array) -> None:
    """Any image of a brain matches the template's outline and ventricles, so only grey and white matter count."""
    tissue = ndimage.binary_erosion(seen, iterations=3) & (template > np.percentile(template[brain], 35))
    correlation = _standardised(template[tissue]) @ _standardised(t1[tissue]) if tissue.any() else 0
    log.info("Within the brain, the warped template correlates with the T1 by %.2f.", correlation)
    if correlation < LEAST_CORRELATION:
        refuse_unless_forced(
            "The atlas's template does not fit this MR image: their grey and white matter correlate by only %.2f. "
            "Check that both are T1-weighted images of a whole brain, with their true orientation.",
            correlation,
        )


def _normalised(head: Volume, name: str) -> Volume:
    """In voxels of about `VOXEL` or more, with white matter near 1. Fat is cut off there."""
    shape, size = np.array(head.shape), np.array(head.voxel_size)
    if not head.has_position or (shape * size).min() < 50 or head.data.max() <= max(head.data.min(), 0):
        raise InputError(
            f"{name} must be a 3-D image of a whole brain, with its orientation. Check the file."
        )
    counts = np.round(shape / np.maximum(VOXEL / size, 1)).astype(int)
    to_old = np.diag([*(shape / counts), 1.0])
    to_old[:3, 3] = (shape / counts - 1) / 2
    affine = head.affine @ to_old
    coarse = Volume(resample(Volume(head.data, head.affine), counts.tolist(), affine, min_overlap=0), affine)
    middle = _centre(coarse)[:, None] + np.mgrid[-40:41:4, -40:41:4, -20:41:4].reshape(3, -1)
    white = max(np.percentile(_sampled(coarse, middle), 85), 1e-6 * coarse.data.max())
    return replace(coarse, data=np.clip(coarse.data / white, 0, 1.5).astype(np.float32))


def _centre(head: Volume) -> Array:
    """Of the top 12 cm of a head, as an image may hold any length of neck."""
    points = _applied(head.affine, np.array(np.nonzero(head.data > head.data.mean())))
    return np.asarray(points[:, points[2] > np.percentile(points[2], 99.5) - 120].mean(axis=1))


def _brain(template: Volume) -> Array:
    """The largest bright body that is over 12 mm thick, grown back and closed. It serves for a clean template."""
    core = ndimage.distance_transform_edt(template.data > 0.6, template.voxel_size) > 6
    parts, count = ndimage.label(core)
    if not count:
        raise InputError("The template shows no brain. Give a T1-weighted image of a human head.")
    largest = np.pad(parts == np.bincount(parts.ravel())[1:].argmax() + 1, 10)
    grown = ndimage.binary_fill_holes(ndimage.distance_transform_edt(~largest, template.voxel_size) <= 16)
    return np.asarray(ndimage.distance_transform_edt(grown, template.voxel_size) > 8)[10:-10, 10:-10, 10:-10]


def _affine_map(template: Volume, mask: Array, subject: Volume) -> Array:
    """From the template's RAS points to the subject's, by the correlation within the template's `mask`."""
    origin, target, radius = _centre(template), _centre(subject), 60.0

    def matrix(parameters: Array) -> Array:
        """A shift, a rotation, three scales and three shears, each in mm at `radius`."""
        rotation, (sx, sy, sz, xy, xz, yz) = parameters[3:6] / radius, parameters[6:] / radius
        stretch = np.eye(3) + np.array([[sx, xy, xz], [xy, sy, yz], [xz, yz, sz]])
        linear = Rotation.from_rotvec(rotation).as_matrix() @ stretch
        return np.vstack([np.column_stack([linear, target + parameters[:3] - linear @ origin]), [0, 0, 0, 1]])

    def residuals_at(step: int, sigma: float) -> Callable[[Array], Array]:
        """Half their sum of squares is 1 - correlation, and a small penalty on a skewed shape."""
        points = _applied(template.affine, step * np.array(np.nonzero(mask[::step, ::step, ::step])))
        one, other = (
            replace(each, data=ndimage.gaussian_filter(np.minimum(each.data, 1.1, dtype=float), sigma))
            for each in (template, subject)
        )
        wanted = _standardised(_sampled(one, points))

        def residuals(parameters: Array) -> Array:
            found = _standardised(_sampled(other, _applied(matrix(parameters), points)))
            scales, shears = parameters[6:9], parameters[9:]
            return np.concatenate([found - wanted, 0.005 * (scales - scales.mean()), 0.005 * shears])

        return residuals

    def solve(residuals: Callable[[Array], Array], start: Array) -> Any:
        return optimize.least_squares(residuals, start, x_scale=10, ftol=3e-4, max_nfev=20)

    # Heads are pitched in the scanner, and most are smaller than MNI's.
    starts = [
        radius * np.array([0, 0, 0, np.radians(pitch), 0, 0, *[scale - 1] * 3, 0, 0, 0])
        for pitch, scale in product((0, -20, 20, -40, 40), (0.8, 0.95))
    ]
    coarse = residuals_at(5, 2.0)
    best = min((solve(coarse, start) for start in starts), key=lambda fit: fit.cost)
    return matrix(solve(residuals_at(3, 0.75), best.x).x)


def _bias_field(image: Volume, brain: Array) -> Array:
    sitk, whole = _simple_itk(), _to_itk(image)
    tissue = _to_itk(replace(image, data=brain & (image.data > 0.25)))
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([50, 50, 30])
    n4.Execute(sitk.Shrink(whole, [2] * 3), sitk.Shrink(tissue, [2] * 3) > 0)
    return np.exp(_from_itk(n4.GetLogBiasFieldAsImage(whole)))


def _matched(image: Array, model: Array, mask: Array) -> Array:
    """`image` with the histogram that `model` has within `mask`, as demons compare intensities."""
    levels = np.linspace(0, 100, 21)
    return np.asarray(
        np.interp(image, np.percentile(image[mask], levels), np.percentile(model[mask], levels))
    )


def _demons(fixed: Any, moving: Any) -> Any:
    """The displacements from the points of `fixed` to those of `moving`, from coarse to fine."""
    sitk = _simple_itk()
    demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetStandardDeviations(STIFFNESS)
    demons.SetMaximumRMSError(0)
    field = sitk.TransformToDisplacementField(sitk.Transform(), size=(1, 1, 1))
    for factor, iterations in DEMONS:
        pair = [sitk.BinShrink(each, [factor] * 3) for each in (fixed, moving)]
        demons.SetNumberOfIterations(iterations)
        field = demons.Execute(*pair, sitk.Resample(field, pair[0], useNearestNeighborExtrapolator=True))
    return field


class _Tissues:
    """A subject's fluid, grey and white matter: their intensities in the T1, and where the template expects them."""

    def __init__(self, warp: _Warp) -> None:
        t1, template = warp.t1, warp.pull(warp.template, nearest=False)
        brain = warp.pull(warp.brain, nearest=True) > 0
        bias = transformed(warp.bias.data, warp.bias.affine, onto=(t1.shape, t1.affine))
        self._sigmas = REACH / np.array(t1.voxel_size)
        intensity = ndimage.gaussian_filter(t1.data / bias, DENOISING / np.array(t1.voxel_size))
        expected = _class_means(template[brain])
        self._expected = np.digitize(template, (expected[1:] + expected[:-1]) / 2).astype(np.int8)
        fluid, grey, _ = _class_means(intensity[brain])
        white = np.median(intensity[ndimage.binary_erosion(brain & (self._expected == 2))])
        # Grey matter becomes 0, and white matter 1. Darker fluid and brighter white matter are no different.
        self._means = (float((fluid - grey) / (white - grey)), 0.0, 1.0)
        self._intensity = ((np.clip(intensity, fluid, white) - grey) / (white - grey)).astype(np.float32)

    def fitted(self, labels: Array) -> Array:
        """`labels`, which count from 1, with their edges at the edges of the tissues."""
        margins = tuple(np.ceil(3 * self._sigmas).astype(int).tolist())
        around = bounding_box(labels > 0, margins)
        warped, intensity = labels[around], self._intensity[around]
        likeliest, greatest, total = np.zeros_like(warped), *np.zeros((2, *warped.shape), np.float32)
        for label, tight in enumerate(ndimage.find_objects(warped), 1):
            if tight:
                box = tuple(
                    slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margins, strict=True)
                )
                mask, values = warped[box] == label, intensity[box]
                posterior = self._prior(mask) * _likelihood(values, np.median(values[mask]))
                likeliest[box][posterior > greatest[box]] = label
                greatest[box] = np.maximum(greatest[box], posterior)
                total[box] += posterior
        fitted = np.zeros_like(labels)
        fitted[around] = likeliest * (total > self._unlabelled(warped == 0, around))
        lost = np.setdiff1d(warped, fitted[around])  # a region of a few voxels stays as it was warped
        return np.where(np.isin(labels, lost), labels, fitted)

    def _unlabelled(self, mask: Array, box: Box) -> Array:
        """The posterior of no region. Grey matter that the atlas leaves out keeps its neighbours from growing."""
        priors = [self._prior(mask & (self._expected[box] == tissue)) for tissue in range(3)]
        unseen = UNSEEN_TISSUE * np.sum(priors, axis=0)
        return np.sum(
            [
                (prior + unseen * (mean != 0)) * _likelihood(self._intensity[box], mean)
                for mean, prior in zip(self._means, priors, strict=True)
            ],
            axis=0,
        )

    def _prior(self, mask: Array) -> Array:
        soft = ndimage.gaussian_filter(np.float32(mask), self._sigmas, truncate=3)
        return np.asarray(soft + np.float32(FIRMNESS) * (mask - soft))


def _likelihood(intensity: Array, mean: float) -> Array:
    return np.asarray(np.exp(-0.5 * ((intensity - mean) / SPREAD) ** 2) + LIKELIHOOD_FLOOR)


def _class_means(values: Array) -> Array:
    """Of fluid, grey and white matter."""
    sample = values[:: len(values) // 100_000 + 1].astype(float)
    sample = np.minimum(sample, np.percentile(sample, 99))
    return np.sort(kmeans2(sample, np.percentile(sample, [2, 40, 90]), iter=20, minit="matrix")[0])


def _standardised(values: Array) -> Array:
    centred = values - values.mean()
    return np.asarray(centred / (np.linalg.norm(centred) + 1e-9))


def _applied(matrix: Array, points: Array) -> Array:
    """`points` are columns."""
    return np.asarray(matrix[:3, :3] @ points + matrix[:3, 3:])


def _sampled(volume: Volume, points: Array) -> Array:
    voxels = _applied(np.linalg.inv(volume.affine), points)
    return np.asarray(ndimage.map_coordinates(volume.data, voxels, order=1))


def _cropped(volume: Volume, box: Box) -> Volume:
    affine = volume.affine.copy()
    affine[:, 3] = affine @ [*(axis.start for axis in box), 1]
    return Volume(volume.data[box], affine)


def _simple_itk() -> Any:
    try:
        import SimpleITK
    except ImportError as error:
        raise InputError(_NEEDS_EXTRA.format("SimpleITK")) from error
    return SimpleITK


def _to_itk(volume: Volume) -> Any:
    """An ITK image whose space is RAS: between two such images the convention does not matter."""
    image = _simple_itk().GetImageFromArray(np.ascontiguousarray(volume.data.T, dtype=np.float32))
    image.SetSpacing(volume.voxel_size)
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.voxel_size).ravel().tolist())
    return image


def _from_itk(image: Any) -> Array:
    return np.asarray(_simple_itk().GetArrayFromImage(image).T)
