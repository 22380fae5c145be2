"""`open_scan`: from a scanner's files to the arguments of a reconstruction, and from its image to a `Volume`."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.placement import Placement
from mkrem_adapters.formats.raw.containers import study_of
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.pipeline import checks
from mkrem_adapters.pipeline.corrections import CORRECTIONS
from mkrem_adapters.pipeline.opening import given_motion, open_raw
from mkrem_adapters.pipeline.placement import ISOCENTRE
from mkrem_adapters.pipeline.raw import WIDEST_CRYSTAL, RawScan, ScanSettings
from mkrem_adapters.pipeline.resolution import estimate_fwhm
from mkrem_adapters.pipeline.terms import RESOLUTION, Terms
from mkrem_adapters.refusals import strict_checks
from mkrem_adapters.runs.guides import given_anatomy, open_guides, registered
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import step
from mkrem_plugin.arrays import Array
from mkrem_plugin.method.monitor import Monitor

log = logging.getLogger(__name__)

File: TypeAlias = str | Path
Files: TypeAlias = File | Sequence[File]
Lengths: TypeAlias = float | Sequence[float]

_QUICK_UPDATES = 16
_SHARP_UPDATES = 48  # edges that have not converged pull a registration off by a few tenths of a mm
_MOST_QUICK_BINS = 10**7  # in a larger scan, a guide is placed on a coarse image
_COARSE_ITERATIONS = 4


def open_scan(
    path: Files,
    *,
    guide: Files = (),
    norm: File | None = None,
    mu_map: File | None = None,
    hardware_mu_map: Files = (),
    like: File | None = None,
    voxel_size: Lengths = (),
    fwhm: Lengths = (),
    frames: str | None = None,
    span: int | None = None,
    tof: bool = True,
    time_zero: str = "start",
    motion: File | None = None,
    find_poses: bool = False,
    register: bool | None = None,
    coordinates: str | None = None,
    attenuation: bool = True,
    dead_time: bool = True,
    randoms: bool = True,
    estimate_scatter: bool | None = None,
    decay_correction: bool = True,
    calibration: float | None = None,
    half_life: float | None = None,
    energy_window: Sequence[float] = (),
    energy_resolution: float | None = None,
    multiplicative: Files = (),
    normalisation: Files = (),
    background: Files = (),
    additive: Files = (),
    delayeds: Files = (),
    scatter: Files = (),
    mu_units: str | None = None,
    mu_series: str | None = None,
    like_series: str | None = None,
    guide_series: str | Sequence[str] = (),
    projector: str = "builtin",
    force: bool = False,
    inputs: Inputs | None = None,
) -> "CorrectedScan":
    """Open a scan with all its corrections, for `prompts ~ multiplicative * projector(image) + background`.

    With an mMR's `norm` and a `mu_map` that image is in Bq/ml. The files are checked at once, and the corrections
    are made when a term is first asked for. Lengths are in mm, and times in seconds. Each argument that is not
    described here means what the option of that name means for `mkrem reconstruct`.

    Args:
        path: The folder of an export, a list-mode file, or a sinogram of prompts for each time frame.
        guide: One or more MR images, on any grid. They are registered if they need it.
        norm: A scanner's normalisation file. In a folder it is found, as are the mu-maps.
        like: An image whose voxels the result gets. By default they cover the field of view.
        frames: Time frames, such as `"6x10,4x60"`.
        motion: `"auto"`, `"off"` or a table of moves. By default a head that moved by over 1 mm is corrected.
        find_poses: Search for the head's poses in full, even if they are too close to be corrected.
        force: Only warn of signs that the result is wrong, which otherwise raise `InputError`.
        inputs: Collects the files that are read, for a provenance record.

    Examples:
        >>> from mkrem_adapters import open_scan
        >>> from mkrem_plugin import reconstruct
        >>> scan = open_scan("scan.petsird", voxel_size=8)
        >>> result = reconstruct(scan.projector, scan.prompts, **scan.terms, method="osem", iterations=1)
        >>> scan.volume(result.image).voxel_size
        (8.0, 8.0, 8.0)
    """
    settings, inputs = ScanSettings.of({**locals(), "prompts": path}), inputs or Inputs()
    with strict_checks(not force):
        raw = open_raw(settings, inputs)
        checks.require_attenuation(raw)
        raw.guides = open_guides(settings.guides, register, inputs, *raw.grid, raw.to_output)
        model = Terms(raw, poses=given_motion(raw, inputs))
        model.projector(0)  # a host that is missing is told at once
        return CorrectedScan(raw, model, force)


class CorrectedScan:
    """A scan as `open_scan` gives it: `reconstruct(scan.projector, scan.prompts, scan.guide, **scan.terms)`.

    With several time frames the same arguments go to `reconstruct_frames`, and each frame is made when it is read.
    """

    def __init__(self, raw: RawScan, model: Terms, force: bool) -> None:
        self.raw, self.model, self._force = raw, model, force
        self._monitor, self._is_prepared = Monitor(), False
        self._unguided: Array | None = None  # a quick image of each frame
        self._checked: tuple[Array, dict[str, Array]] = np.zeros(0), {}  # an image, and its fit to the counts

    @property
    def placement(self) -> Placement:
        """The image's `grid` in the scanner, and the `affine` from its indices to the patient's RAS."""
        return self.raw.placement

    @property
    def projector(self) -> Any:
        """With the scanner's PSF. Frames of events have one each."""
        return self.prepare().projector(0) if self.raw.layout else self._by_frame(self.prepare().projector)

    @property
    def prompts(self) -> Any:
        """`None` for a list of events."""
        self.prepare()
        return self._by_frame(self.raw.prompts)

    @property
    def terms(self) -> dict[str, Any]:
        """The factors and the background; for events the sensitivity image, and for frames their durations."""
        model, frames = self.prepare(), self.raw.timeline.frames
        names = ("background", "multiplicative", "additive", "sensitivity")
        terms = {name: self._by_frame(getattr(model, name)) for name in names}
        terms["durations"] = [frame.duration for frame in frames] if len(frames) > 1 else None
        return {name: term for name, term in terms.items() if term is not None}

    @cached_property
    def guide(self) -> Sequence[Array] | None:
        """The guides in their place, on the image grid divided so that they keep their resolution."""
        self.prepare()
        return given_anatomy(self.raw.guides, None, is_fine=True).images or None

    @property
    def corrections(self) -> dict[str, str]:
        """For each effect, whether and how it is corrected."""
        return self.prepare().applied.record()

    def prepare(
        self, monitor: Monitor | None = None, *, places_guides: bool = True, finds_psf: bool = True
    ) -> Terms:
        """Make the corrections, place the guides, and find the PSF from them, unless all that is done."""
        if self._is_prepared:
            return self.model
        raw, model, self._monitor = self.raw, self.model, monitor or self._monitor
        unguided = cache(self._image_for_placing)
        with strict_checks(not self._force):
            for correct in CORRECTIONS:
                correct(raw, model, self._monitor)
            checks.check_counts(model)
            if raw.settings.register is not False and (
                places_guides or any(each.image is None for each in raw.guides)
            ):
                raw.guides = registered(raw.guides, unguided, raw.grid, self._monitor)
        self._model_resolution(unguided if finds_psf else None)
        model.applied.log()
        self._is_prepared = True
        return model

    def volume(self, image: Array, method: str = "") -> Volume:
        """A reconstructed image, with its place and all that is known of its units, time, tracer and corrections."""
        raw, timeline, applied = self.raw, self.raw.timeline, self.model.applied
        fields = {"ReconMethodName": method.upper()} if method else {}
        fields |= applied.sidecar_fields() | ({"AcquisitionMode": "list mode"} if raw.listmode else {})
        if raw.layout and (scanner := find_model(raw.layout.scanner.name)):
            maker, _, name = scanner.names[0].partition(" ")
            fields |= (
                {"Manufacturer": maker, "ManufacturersModelName": name} if maker in ("Siemens", "GE") else {}
            )
        return Volume(
            image,
            raw.placement.affine,
            modality="PT",
            units="Bq/ml" if timeline.is_activity else None,
            frames=timeline.frames,
            decay_correction="START" if timeline.is_decay_corrected else "NONE",
            patient_position=raw.placement.patient_position,
            half_life=timeline.half_life,
            timing=raw.acquisition.timing,
            tracer=raw.acquisition.tracer,
            patient=raw.acquisition.patient,
            corrections=applied.codes,
            bids_fields=fields,
        )

    def check_fit(self, image: Array) -> None:
        """Raise `InputError` if no image like this one can explain the counts."""
        frame = self.raw.longest_frame
        own = np.reshape(image, (-1, *self.placement.grid.shape))[frame]
        quick = partial(self.model.osem, frame, _QUICK_UPDATES)
        if not self.raw.layout:  # events have no bins to sum
            return
        self._checked = own.copy(), checks.fit_profiles(self.prepare(), frame, own)
        with strict_checks(not self._force):
            checks.check_fit(
                self.model,
                self._checked[1],
                quick if self._unguided is None else lambda: self.unguided()[frame],
            )

    def fit_profiles(self, image: Array) -> dict[str, tuple[Array, Array]]:
        """By the name of an axis, the measured and the fitted counts along it, over all frames."""
        stage, images, totals = "Fit to the data", np.reshape(image, (-1, *self.placement.grid.shape)), []
        profiles: dict[str, Any] = defaultdict(float)
        for frame, own in enumerate(images):
            self._monitor.report(stage, frame, len(images))
            checked, known = self._checked
            is_known = frame == self.raw.longest_frame and np.array_equal(own, checked)
            found = known if is_known else checks.fit_profiles(self.prepare(), frame, own)
            for name, pair in found.items():
                profiles[name] += pair
            totals.append(pair.sum(axis=1))
        self._monitor.report(stage, len(images), len(images))
        if len(images) > 1:
            profiles["Frame"] = np.transpose(totals)
        return {name: (measured, fitted) for name, (measured, fitted) in profiles.items()}

    def unguided(self, whole: Array | None = None) -> Array:
        """A short OSEM of each frame. `whole` is one of all counts that a reconstruction has left, in the body."""
        if self._unguided is None:
            is_known = whole is not None and len(self.raw.timeline) == 1
            support = None if whole is None else whole > 0
            self._unguided = np.asarray(whole)[None] if is_known else self._osem(_QUICK_UPDATES, support)
        return self._unguided

    def dicom_source(self, image: Volume) -> Volume | None:
        """What gives a DICOM output the patient and the study of a scan that came in a container.

        It has the scan's frame of reference only if the image has the scanner's own coordinates.
        """
        if (study := study_of(self.raw.path)) is None:
            return None
        is_scanners_own = self.raw.coordinates and self.raw.coordinates.own == ISOCENTRE and not self.raw.like
        frame = str(study.get("FrameOfReferenceUID") or "") if is_scanners_own else ""
        return replace(image, dicom_header=study, frame_of_reference=frame or None)

    def in_patient(self, image: Array, affine: Array) -> Volume:
        """An image whose `affine` leads to the scanner's coordinates, in those of the output."""
        return Volume(image, self.placement.affine @ np.linalg.solve(self.placement.grid.affine, affine))

    def _image_for_placing(self, is_sharp: bool) -> Volume:
        """An unguided image of all counts, to which a guide can be held, or if `is_sharp` be registered."""
        raw = self.raw
        is_large = raw.layout and math.prod(raw.layout.shape) * len(raw.timeline) >= _MOST_QUICK_BINS
        if is_large and (coarse := self.model.coarse_image(_COARSE_ITERATIONS * (1 + is_sharp))):
            return self.in_patient(coarse.image * (coarse.reliability > 0.02), coarse.grid.affine)
        images = self._osem(_SHARP_UPDATES) if is_sharp else self.unguided()
        durations = [frame.duration for frame in raw.timeline.frames] or None
        return Volume(np.average(images, axis=0, weights=durations), raw.placement.affine)

    def _osem(self, updates: int, support: Array | None = None) -> Array:
        stage, count, images = "Quick OSEM image", len(self.raw.timeline), []

        def osem(frame: int) -> dict[str, Array]:
            return {"image": self.model.osem(frame, updates, support)}

        for frame in range(count):
            self._monitor.report(stage, frame, count)
            images.append(
                self._monitor.remember(f"{stage} {frame + 1}, {updates} updates", partial(osem, frame))[
                    "image"
                ]
            )
        self._monitor.report(stage, count, count)
        return np.stack(images)

    def _model_resolution(self, unguided: Callable[[bool], Volume] | None) -> None:
        """Where neither the user nor the scanner tells it, the first guide does."""
        raw, stage = self.raw, "Resolution"
        if (
            unguided
            and raw.guides
            and raw.layout
            and not raw.scanner_fwhm
            and raw.crystal_width < WIDEST_CRYSTAL
        ):
            guide = raw.guides[0].placed
            with step(self._monitor.report, stage):
                found = self._monitor.remember(
                    stage, lambda: {"fwhm": np.array(estimate_fwhm(self.model, guide, unguided(False)))}
                )
            raw.estimated_fwhm = float(found["fwhm"])
        origin = "the counts and the guide" if raw.estimated_fwhm else "the spacing of the crystals"
        how = f"Gaussian, of {' x '.join(f'{width:g}' for width in raw.scanner_fwhm)} mm FWHM"
        how += "" if raw.settings.fwhm else f", from {origin}"
        how += (
            f", and {raw.moving_blur:.1f} mm in quadrature for moving the counts" if raw.moving_blur else ""
        )
        self.model.applied.note(how if any(raw.fwhm) else None, RESOLUTION)

    def _by_frame(self, part: Callable[[int], Any]) -> Any:
        first, count = part(0), len(self.raw.timeline)
        if count == 1 or (first is None and part != self.model.multiplicative):
            return first
        return _ByFrame(part, count)


@dataclass(frozen=True)
class _ByFrame:
    """One term of every frame, each made when it is asked for."""

    part: Callable[[int], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, frame: int) -> Any:
        return self.part(range(self.count)[frame])
