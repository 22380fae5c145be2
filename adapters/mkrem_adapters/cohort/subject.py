"""One subject's job, and the records by which a cohort knows what is finished.

A job is skipped if its record has the same options, the same input hashes and the same version of mkrem.
"""

import io
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.curves import blood_sidecars
from mkrem_adapters.formats.images import input_files
from mkrem_adapters.formats.label_names import find_label_names
from mkrem_adapters.jobs.enhance import run_enhance
from mkrem_adapters.jobs.reconstruct import run_reconstruct, with_found_pieces
from mkrem_adapters.options.declaration import Scope
from mkrem_adapters.options.guided import EnhanceOptions, GuidedOptions
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.checkpoint import ForeignCheckpointError
from mkrem_adapters.runs.inputs import Inputs, sha256
from mkrem_adapters.runs.log import FileFormatter, listening
from mkrem_adapters.runs.provenance import NewerFormatError
from mkrem_adapters.runs.quantification import output_paths
from mkrem_adapters.runs.repeat import completed, hashes_in_new_places, paths_in
from mkrem_adapters.runs.results import COHORT_IMAGE
from mkrem_plugin import __version__
from mkrem_plugin.errors import InputError

LOG = "mkrem.log"


def finish(options: GuidedOptions) -> dict[str, Any]:
    """Run the job, unless an earlier run has done it. The outcome holds its warnings."""
    refuse_other_versions([options.output])
    if (record := _finished_record(options)) is not None:
        return {"warnings": record.get("warnings", []), "was_finished": True}
    folder, text = options.output.parent, io.StringIO()
    handler = logging.StreamHandler(text)
    handler.setLevel(logging.INFO)
    handler.setFormatter(FileFormatter(folder))
    with listening(handler):
        record = _run(options)
    has_own_folder = options.output.name == COHORT_IMAGE  # in BIDS, a session's scans share one
    log = folder / LOG if has_own_folder else options.named_like_output("", ".log")
    log.write_text(text.getvalue(), encoding="utf-8", errors="backslashreplace")
    if has_own_folder:
        remove_leftovers(folder)
    return {"warnings": record["warnings"]}


def remove_leftovers(folder: Path) -> None:
    """Delete the checkpoint, and the scratch folders of a killed process."""
    for leftover in folder.glob(".mkrem-*"):
        shutil.rmtree(leftover, ignore_errors=True)


def _run(options: GuidedOptions) -> dict[str, Any]:
    if isinstance(options, EnhanceOptions):
        return run_enhance(options)
    assert isinstance(options, ReconstructOptions)
    try:
        return run_reconstruct(options)
    except ForeignCheckpointError:
        shutil.rmtree(str(options.checkpoint))
        return run_reconstruct(options)


def _finished_record(asked: GuidedOptions) -> dict[str, Any] | None:
    """The record of an earlier run, if its outputs are there and its options and files are those of now."""
    try:
        record = provenance.read(provenance.beside(asked.output))
        options = completed(asked, Inputs())[0]
        hashes = hashes_in_new_places(record, options.to_dict())
        named = options.names_in(Scope.DESTINATION) - {"checkpoint", "settings", "maps_output"}
        outputs = {
            *(getattr(options, name) for name in named),
            *output_paths(options),
            options.uncertainty_path,
        }
        if "findings" not in record:  # the method has no PET-only component
            outputs.discard(options.findings_path)
        is_finished = (
            _without_paths(options.parse(record["options"])) == _without_paths(options)
            and not record.get("unwritten")
            and all(path.exists() for path in outputs if path)
            and has_read_all(options, hashes)
            and all(sha256(Path(path)) == digest for path, digest in hashes.items())
        )
    except (InputError, KeyError, TypeError, AttributeError):
        return None
    return record if is_finished else None


def _without_paths(options: GuidedOptions) -> dict[str, Any]:
    """Each option, with a number of files in place of their paths: files count by their content."""
    return {name: len(list(paths_in(value))) or value for name, value in options.to_dict().items()}


def has_read_all(options: GuidedOptions, read: Iterable[str]) -> bool:
    """Whether the files that an earlier run has `read` include all that the job would read now."""
    return set(map(os.path.realpath, read)) >= set(map(os.path.realpath, _files(options)))


def _files(options: GuidedOptions) -> Iterator[Path]:
    """An export or a DICOM folder can change by gaining a file, and an image by gaining a sidecar or names."""
    if isinstance(options, ReconstructOptions):
        options = with_found_pieces(options)
        yield from filter(None, [*options.prompts, options.norm, *options.hardware_mu_map])
    pairs = [
        ("pet", "series"),
        ("like", "like_series"),
        ("mu_map", "mu_series"),
        ("labels", ""),
        ("labels_mr", ""),
    ]
    images = [(getattr(options, image, None), getattr(options, series, None)) for image, series in pairs]
    for path, series in [*images, *options.guides_with_series()]:
        yield from input_files(path, series=series) if path else ()
    for table in options.blood:
        yield from (table, *blood_sidecars(table))
    if options.labels and not options.label_names:
        yield from filter(None, [find_label_names(options.labels)])


def refuse_other_versions(images: Iterable[Path], output: str = "--output") -> None:
    """Refuse to replace or add to the images of another version, whose numbers do not compare."""
    for version, image in _image_by_version(images).items():
        if version != __version__:
            raise InputError(
                f"{image}: mkrem {version:.40} made it, and this is mkrem {__version__}, whose images may differ. "
                f"Give a new folder as {output}, or delete the earlier results to have them redone."
            )


def require_one_version(images: Iterable[Path]) -> None:
    """Refuse to join the tables of images that different versions made."""
    if len(examples := _image_by_version(images)) > 1:
        listed = " and ".join(f"mkrem {version:.40} made {image}" for version, image in examples.items())
        raise InputError(
            f"A table must not mix versions, but {listed}. Delete the results of the earlier, and run those again."
        )


def method_of(image: Path) -> str:
    record = _record(image)
    return "enhance" if record.get("command") == "enhance" else str(record.get("settings", {}).get("method"))


def _image_by_version(images: Iterable[Path]) -> dict[str, Path]:
    versions = ((_record(image).get("versions"), image) for image in images if image.exists())
    return {str(each.get("mkrem")): image for each, image in versions if isinstance(each, dict)}


def _record(image: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged, as the image is then not finished."""
    try:
        return provenance.FORMAT.read(provenance.beside(image))
    except NewerFormatError:
        raise
    except InputError:
        return {}
