"""One subject's reconstruction, as a program of its own.

It reads its options as a line of JSON, writes its outcome as another, and ends if its input is closed.
"""

import io
import json
import logging
import os
import shutil
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkrem_adapters.jobs.journal import listening
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.resources import find_room_for_compiled_code, use_threads
from mkrem_plugin.errors import InputError

LOG = "mkrem.log"


def main() -> None:
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_worker, daemon=True).start()
    find_room_for_compiled_code()
    use_threads(request["threads"])
    try:
        outcome = finish(ReconstructOptions.parse(request["options"]))
    except (InputError, OSError) as error:
        outcome = {"error": str(error)}
    except MemoryError:
        outcome = {"error": "There was not enough memory. Use fewer workers, or larger voxels."}
    except Exception as error:
        outcome = {"error": f"mkrem failed: {error!r}", "traceback": traceback.format_exc()}
    print("\n" + json.dumps(outcome), flush=True)


def _end_with_worker() -> None:
    """Another worker takes over from one that was killed, and must have the folder to itself."""
    os.read(0, 1)
    os._exit(1)


def finish(options: ReconstructOptions) -> dict[str, Any]:
    from mkrem_adapters.jobs.checkpoint import ForeignCheckpointError

    if (record := _finished_record(options)) is not None:
        return {"warnings": record.get("warnings", []), "was_finished": True}
    from mkrem_adapters.jobs.reconstruct import run_reconstruct

    folder, text = options.output.parent, io.StringIO()
    handler = logging.StreamHandler(text)
    handler.setLevel(logging.INFO)
    with listening(handler):
        try:
            record = run_reconstruct(options)
        except ForeignCheckpointError:
            shutil.rmtree(str(options.checkpoint))
            record = run_reconstruct(options)
    (folder / LOG).write_text(text.getvalue(), encoding="utf-8", errors="backslashreplace")
    for leftover in folder.glob(".mkrem-*"):  # the checkpoint, and the scratch folders of a killed process
        shutil.rmtree(leftover, ignore_errors=True)
    return {"warnings": record["warnings"]}


def _finished_record(asked: ReconstructOptions) -> dict[str, Any] | None:
    """The record of an earlier run, if its outputs are there and its options and files are those of now."""
    from mkrem_adapters.jobs import provenance
    from mkrem_adapters.jobs.inputs import Inputs, sha256
    from mkrem_adapters.jobs.repeat import repeated
    from mkrem_adapters.jobs.stored import NewerFormatError

    try:
        record = provenance.FORMAT.read(provenance.beside(asked.output))
        options = repeated(asked, "reconstruct", Inputs())[0]
        hashes = provenance.hashes_by_path(record["inputs"])
        is_finished = (
            ReconstructOptions.parse(record["options"]) == options
            and all(
                path.is_file() for path in (options.output, options.report, options.pet_only_output) if path
            )
            and hashes.keys() >= set(map(str, _image_files(options)))
            and all(sha256(Path(path)) == digest for path, digest in hashes.items())
        )
    except NewerFormatError:
        raise
    except (InputError, KeyError, TypeError, AttributeError):
        return None
    return record if is_finished else None


def _image_files(options: ReconstructOptions) -> Iterator[Path]:
    """A DICOM folder can change by gaining a file."""
    from mkrem_adapters.formats.images import input_files

    images = [(options.like, options.like_series), (options.mu_map, options.mu_series)]
    for path, series in [*images, *options.guides_with_series()]:
        yield from input_files(path, series=series) if path else ()


if __name__ == "__main__":
    main()
