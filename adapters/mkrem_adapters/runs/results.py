"""What `reconstruct` and `enhance` both write: the image, its PET-only component, transforms and a report."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from mkrem_adapters.alignment.registration import save_transform
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.suv import in_suv
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.outputs import Outputs, is_dicom_output
from mkrem_adapters.runs.quantification import map_paths, table_paths
from mkrem_plugin.arrays import Array

log = logging.getLogger(__name__)

COHORT_IMAGE = "image.nii.gz"


def guided_outputs(options: GuidedOptions, sinograms: Sequence[Path] = ()) -> Outputs:
    return Outputs(
        sinogram=sinograms,
        image=[options.output, options.pet_only_output, options.uncertainty_path, *map_paths(options)],
        other=[
            *options.transform_paths,
            *table_paths(options),
            *options.motion_paths,
        ],
        report=options.report,
    )


def write_results(
    image: Volume,
    pet_only: Array | None,
    guides: Sequence[Guide],
    options: GuidedOptions,
    *,
    like: Volume | None,
    source: Volume | None = None,
    scanned: Volume | None = None,
    uncertainty: Array | None = None,
) -> dict[str, Any]:
    """`like` gave the image its coordinates. DICOM takes its patient from `source`, `like`, a guide or `scanned`.

    Returns what the provenance record says of the output's coordinates, and of where the guides were moved.
    """
    candidates = (source, like, *(guide.volume for guide in guides), scanned)
    source = next((each for each in candidates if each and each.dicom_header is not None), None)
    # A series takes its source's frame of reference. If only a registration ties it to that, it must be moved.
    moved = [guide for guide in guides if guide.is_registered and _same_frame(guide.volume, source)]
    anchor = moved[0] if moved and not _same_frame(like, source) else None
    is_foreign = like and like.frame_of_reference and not anchor and not _same_frame(like, source)
    if is_foreign and is_dicom_output(options.output):
        refuse_unless_forced(
            "%s has the coordinates of --like, but the frame of reference of --source, which is another. "
            "A viewer may fuse it wrongly: give the PET series as both.",
            options.output,
        )
    paths = (options.output, options.pet_only_output, options.uncertainty_path)
    for path, data in zip(paths, (image.data, pet_only, uncertainty), strict=True):
        if path:
            volume = replace(image, data=np.zeros_like(image.data) if data is None else data)
            _write(in_suv(volume) if options.suv else volume, path, source, anchor)
    for guide, path in zip(guides, options.transform_paths, strict=False):
        if guide.is_registered and guide.transform is not None:
            save_transform(guide.transform, path)
    said: dict[str, Any] = (
        {"in_guide_coordinates": True} if anchor and is_dicom_output(options.output) else {}
    )
    if any(guide.transform is not None for guide in guides):
        said["guide_transforms"] = [
            None if each.transform is None else each.transform.tolist() for each in guides
        ]
    return said


def write_run_report(
    image: Volume,
    guides: Sequence[Guide],
    options: GuidedOptions,
    record: Mapping[str, Any],
    *,
    mu_map_shift: float | None = None,
    **sections: Any,
) -> None:
    """Write the report, with its images in the unit of the files. `sections` are arguments of `write_report`."""
    from mkrem_adapters.report import write_report
    from mkrem_adapters.report.index import index_above
    from mkrem_adapters.report.page import guide_name

    if options.suv:
        for name in ("reference", "pet_only", "uncertainty"):
            if (values := sections.get(name)) is not None:
                data = values.data if isinstance(values, Volume) else values
                sections[name] = in_suv(replace(image, data=data)).data
        image = in_suv(image)
    placed = [guide for guide in guides if guide.image is not None]
    moves: dict[str, float | None] = {
        guide_name(number, len(placed)): _distance(guide.move, image)
        for number, guide in enumerate(placed, 1)
    }
    assert options.report
    write_report(
        options.report,
        image,
        title=_title(options.output),
        guides=[guide.image for guide in guides if guide.image is not None],
        corrections=record.get("corrections"),
        moves=moves | ({"Mu-map": mu_map_shift} if sections.get("mu_map") else {}),
        settings={**record["settings"], "options": options.without_defaults()},
        warnings=record["warnings"],
        versions=record["versions"],
        index=index_above(options.report),
        **sections,
    )


def _distance(move: Array | None, image: Volume) -> float:
    """How far a rigid move has brought the points of the head, in mm: the mean over the image's brighter voxels."""
    if move is None:
        return 0.0
    activity = np.nansum(image.data.reshape(-1, *image.shape), axis=0)
    points = apply_affine(image.affine, np.argwhere(activity >= min(activity.mean(), activity.max())))
    return float(np.linalg.norm(apply_affine(np.linalg.inv(move), points) - points, axis=1).mean())


def _title(output: Path) -> str:
    """The folder's name may be the patient's. In a cohort it is the subject's id, and all images have one name."""
    output = output.absolute()
    is_of_a_cohort = output.name == COHORT_IMAGE
    return f"{output.parent.name}/{output.name}" if is_of_a_cohort else output.name


def _same_frame(one: Volume | None, other: Volume | None) -> bool:
    if one is None or other is None:
        return False
    return one is other or (
        bool(one.frame_of_reference) and one.frame_of_reference == other.frame_of_reference
    )


def _write(image: Volume, path: Path, source: Volume | None, anchor: Guide | None) -> None:
    if anchor and anchor.transform is not None and is_dicom_output(path):
        log.info("%s is written in the coordinates of %s, so that a viewer fuses the two.", path, anchor.path)
        image = replace(image, affine=np.linalg.solve(anchor.transform, image.affine))
    write_image(image, path, source=source)
