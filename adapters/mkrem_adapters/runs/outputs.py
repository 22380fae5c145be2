"""A job's outputs: checked before the work, and written all together or not at all."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import permutations
from pathlib import Path
from typing import Any

from mkrem_adapters.formats import images, sinograms
from mkrem_adapters.formats.moves import write_motion_table
from mkrem_adapters.formats.output import check_writable, refuse_overwriting, remove, together
from mkrem_adapters.motion.poses import HeadMotion
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import MOTION_SIDECAR, Inputs, sha256
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


def is_dicom_output(path: Path) -> bool:
    return not path.name.lower().endswith(tuple(images.SUFFIXES))


def numbered(path: Path | None, count: int) -> list[Path]:
    """A file for each time frame, padded with zeros so that a shell lists them in order of time."""
    if path is None or count == 1:
        return [path] if path else []
    width = max(len(str(count)), 2)
    return [path.parent / f"{path.stem}_f{number:0{width}}{path.suffix}" for number in range(1, count + 1)]


def write_motion(found: HeadMotion | None, path: Path | None) -> dict[str, Any]:
    """The table of moves and its sidecar, if they are asked for. Returns what the provenance record says of them."""
    if found and path:
        write_motion_table(path, found.motion.times, found.motion.parameters())
        provenance.write_json(provenance.beside(path, ".json"), MOTION_SIDECAR.stamp() | found.sidecar())
    return {"head_motion": found.record()} if found else {}


class Outputs:
    """The files that a job will write. Each image, sinogram and table gets a provenance record beside it."""

    def __init__(
        self,
        *,
        image: Sequence[Path | None] = (),
        sinogram: Sequence[Path | None] = (),
        table: Sequence[Path] = (),
        other: Sequence[Path | None] = (),
        report: Path | None = None,
    ) -> None:
        other = [*other, report]
        self._report = report
        self._is_one_result = any(image) or bool(table)  # a sinogram beside another serves by itself
        self._inputs: set[str] = set()
        self._written: list[dict[str, str]] = []
        self._recorded = [path for path in (*image, *sinogram, *table) if path]
        self._named = [*self._recorded, *filter(None, other)]
        self._files: list[Path] = []
        for path in filter(None, image):
            images.check_image_output(path)
            self._files += images.output_files(path)
        plain = [file for path in filter(None, sinogram) for file in sinograms.output_files(path)]
        for path in (*plain, *table, *filter(None, other), *map(provenance.beside, self._recorded)):
            check_writable(path)
            self._files.append(path)
        self.keep_apart_from(None)

    def keep_apart_from(self, folder: Path | None) -> None:
        """Refuse outputs that are one and the same, or lie in one another, `folder` included."""
        real = {Path(os.path.realpath(path)): path for path in self._files}
        named = [Path(os.path.realpath(path)) for path in (*self._named, *filter(None, [folder]))]
        if len(real) < len(self._files) or len(set(named)) < len(named):
            raise InputError(
                f"{self._named[0]}: two outputs would share a file. Give each a name of its own."
            )
        for inner, outer in permutations(named, 2):
            if outer in real and outer in inner.parents:
                raise InputError(
                    f"{inner}: it lies inside the output {real[outer]}. Put it beside that instead."
                )

    def spare(self, inputs: Inputs) -> None:
        refuse_overwriting(self._files, inputs.protected)
        self._inputs = {os.path.realpath(path) for path in inputs.protected}

    @contextmanager
    def writing(self, record: Mapping[str, Any]) -> Iterator[None]:
        """Write the outputs and their records, in place of an earlier run's. A failure leaves those as they were."""
        left = dict.fromkeys(map(Path.absolute, self._left_by_earlier_run(record)))
        stale = [path for path in left if os.path.realpath(path) not in self._inputs]
        with together() as changes:
            for path in stale:
                remove(path)
            yield
            for made, target in changes.moves:
                self._note(made, target)
            unwritten = {"unwritten": [str(self._report.absolute())]} if self._report else {}
            self._write_records({**record, **unwritten})
        if removed := [path.name for path in stale if not path.exists()]:
            log.info("Removed what an earlier run with this output left: %s.", ", ".join(removed))
        for path in self._named:
            if path != self._report and path.exists():
                log.info("Wrote %s", path)

    @contextmanager
    def reporting(self, record: Mapping[str, Any]) -> Iterator[None]:
        """The report follows the images, so that they are kept if it fails."""
        assert self._report
        try:
            yield
            self._note(self._report, self._report)
            with together():
                self._write_records(record)
        except (InputError, OSError, MemoryError) as error:
            cause = str(error).removeprefix(f"{self._report}: ") or "there is not enough memory."
            old = " The report there is that of an earlier run." if self._report.exists() else ""
            raise InputError(
                f"{self._report}: {cause} {self._named[0]} is finished, and was kept.{old}"
            ) from error
        log.info("Wrote %s", self._report)

    def _note(self, made: Path | None, target: Path) -> None:
        for file in filter(Path.is_file, [made, *sorted(made.rglob("*"))]) if made else ():
            place = target.absolute() / file.relative_to(str(made))
            self._written.append({"path": str(place), "sha256": sha256(file)})

    def _write_records(self, record: Mapping[str, Any]) -> None:
        for path in self._recorded:
            provenance.write(provenance.beside(path), {**record, "outputs": self._written})

    def _left_by_earlier_run(self, record: Mapping[str, Any]) -> Iterator[Path]:
        """What went with the output that is replaced, its further time frames, and the transforms of guides."""
        with suppress(InputError, KeyError, TypeError):
            if self._is_one_result:
                yield from _companions(Path(record["options"]["output"]), record["options"])
        for path in self._recorded:
            if provenance.beside(path).exists():
                yield from path.parent.glob(glob.escape(path.name) + ".guide*.tfm")
        for name, value in record["options"].items():
            for frame in _frames_named_after(Path(value)) if isinstance(value, str) else ():
                if frame not in map(Path.absolute, self._recorded) and _was_written_for(frame, name, record):
                    yield from filter(Path.exists, (*sinograms.output_files(frame), provenance.beside(frame)))


def _companions(output: Path, options: Mapping[str, Any]) -> Iterator[Path]:
    """The files that were written beside `output`, and are still as they were, with their records.

    One whose option now names another file is meant to stay, as when two reports are to be compared.
    """
    earlier = provenance.read(provenance.beside(output))
    was = Path(earlier["options"]["output"])
    if was.name != output.name:  # the record is a copy of another output's
        return
    meant = {
        Path(value).name.partition(".")[0]
        for name, value in earlier["options"].items()
        if isinstance(value, str) and name in options and Path(str(options[name])).name != Path(value).name
    }
    for each in earlier["outputs"]:
        file = output.parent / Path(each["path"]).name
        is_beside = Path(each["path"]).parent == was.parent and file.name.partition(".")[0] not in meant
        if is_beside and file != output and file.is_file() and sha256(file) == each["sha256"]:
            yield from filter(Path.exists, (file, provenance.beside(file)))


def _frames_named_after(output: Path) -> list[Path]:
    if not output.is_absolute() or not os.path.isdir(output.parent):  # noqa: PTH112
        return []
    pattern = re.compile(rf"{re.escape(output.stem)}_f[0-9]+{re.escape(output.suffix)}")
    return sorted(path for path in output.parent.glob("*_f*") if pattern.fullmatch(path.name))


def _was_written_for(frame: Path, option: str, record: Mapping[str, Any]) -> bool:
    """Whether the frame's own record has the same command, and the same name for this output."""
    with suppress(InputError, KeyError, TypeError):
        earlier = provenance.FORMAT.read(provenance.beside(frame))
        names = {Path(each["options"][option]).name for each in (earlier, record)}
        return earlier["command"] == record["command"] and len(names) == 1
    return False
