"""Keeps a cohort on one revision of the method, however many releases it takes to finish."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mkrem_adapters.cohort.rows import Row
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.checkpoint import options_begun_with
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.repeat import repeated
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.revisions import NEWEST_REVISION, checked_revision

log = logging.getLogger(__name__)


def on_one_revision(rows: Sequence[Row]) -> list[Row]:
    """The revision is the one that is asked for, or else that of the subjects begun so far, or else the newest.

    Subjects that were begun before an option existed also keep the others from its new default.
    """
    asked = {row.id: _with_settings_file(row.options) for row in rows if row.options}
    begun = {
        name: options.pinned_by(stored)
        for name, options in asked.items()
        if (stored := _stored(options)) is not None
    }
    revisions = {options.revision: name for name, options in asked.items() if options.revision}
    revisions = revisions or {pinned["revision"]: name for name, pinned in begun.items()}
    if len(revisions) > 1:
        listed = " and ".join(f"{name} has revision {revision}" for revision, name in revisions.items())
        raise InputError(
            f"A cohort must have one revision of the method, but {listed}. Give the same --revision for all, "
            "or give each revision a folder of its own."
        )
    revision = checked_revision(next(iter(revisions), NEWEST_REVISION))
    log.info("The cohort is on revision %d of the method. The newest is %d.", revision, NEWEST_REVISION)
    common: dict[str, Any] = {"revision": revision}
    for pinned in begun.values():
        common |= pinned if pinned["revision"] == revision else {}

    def settled(row: Row) -> Row:
        if row.options is None:
            return row
        still_open = common.keys() & (row.options.declared().keys() - asked[row.id].named)
        return replace(row, options=row.options.over({name: common[name] for name in still_open}))

    return list(map(settled, rows))


def _with_settings_file(options: GuidedOptions) -> GuidedOptions:
    """A fault in the file is left for the subject's own run to report."""
    with suppress(InputError):
        return repeated(options, Inputs())[0]
    return options


def _stored(options: GuidedOptions) -> Mapping[str, Any] | None:
    """The options of the subject's latest run, be it interrupted or finished."""
    with suppress(InputError, KeyError, TypeError, ValueError):
        begun = options_begun_with(getattr(options, "checkpoint", None))
        return (
            dict(provenance.FORMAT.read(provenance.beside(options.output))["options"])
            if begun is None
            else begun
        )
    return None
