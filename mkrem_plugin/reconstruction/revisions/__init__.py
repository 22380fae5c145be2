"""The revisions of the method. A stored run names its revision, and so repeats after the defaults have changed."""

from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.reconstruction.revisions.first import Revision1
from mkrem_plugin.reconstruction.revisions.second import Revision2

Constants = Revision1
"""The type of any revision's constants, as each derives from the first's."""

REVISIONS: dict[int, Constants] = {1: Revision1(), 2: Revision2()}
NEWEST_REVISION = max(REVISIONS)
"""What a new run takes."""


def checked_revision(revision: object) -> int:
    number = whole_number(revision, "revision")
    if number > NEWEST_REVISION:
        raise InputError(
            f"revision {number} of the method is unknown: the newest that this mkrem has is {NEWEST_REVISION}. "
            "Upgrade mkrem, or choose an earlier revision."
        )
    return number
