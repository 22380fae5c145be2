"""An option is declared once, as a dataclass field: `span: Annotated[int | None, Option("N", "...")] = None`.

Its flag, its column in a cohort's sheet, its key in a settings file, its entry in the provenance record and its
row in the manual all follow from that.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, StrEnum, auto
from pathlib import Path
from typing import Any

WIDEST_BLUR = 50.0  # mm


class Group(StrEnum):
    """The headings of `--help`, in their order."""

    MAIN = "Main options"
    CORRECTIONS = "Corrections"
    OWN_CORRECTIONS = "Corrections that another program made"
    TIME = "Time frames and list mode"
    IMAGE = "Voxels and resolution"
    METHOD = "Method"
    NUMBERS = "Regional values"
    SERIES = "DICOM series"
    RUN = "Running"


class Scope(Enum):
    """What an option belongs to. That decides when `--settings` takes it from the record of an earlier run."""

    SCAN = auto()  # only if the same scan is run again
    ANY_SCAN = auto()
    METHOD = auto()  # it goes into the plugin's `Settings`, so only if the record leaves those open
    DESTINATION = auto()  # never; nor does it decide the image, so a checkpoint ignores it


@dataclass(frozen=True)
class Rule:
    """A check on a value. `wanted` completes the sentence "--flag takes ..."."""

    wanted: str
    holds: Callable[[Any], bool]


@dataclass(frozen=True, eq=False)
class Option:
    """All about an option but its type and its default, which are those of its field.

    Attributes:
        metavar: Stands for its value in the help. A switch has none.
        rule: Checked on any value but `None` or an empty tuple.
        positional: It is an argument on the command line, with no flag.
        flags: Its spellings, if they are not just its name.
        takes_words: Its flag takes every word up to the next flag, as is the custom of BIDS Apps.
        any_case: Its text is a name from a list, and is taken in lower case.
        may_be_file: It is text that may also be a path.
        excludes: Other options that cannot go with it, each with the reason.
        describes: The option that this one tells more about. It is not repeated if that one is given anew.
    """

    metavar: str
    help: str
    _: KW_ONLY
    group: Group = Group.MAIN
    scope: Scope = Scope.SCAN
    rule: Rule | None = None
    positional: bool = False
    flags: tuple[str, ...] = ()
    takes_words: bool = False
    any_case: bool = False
    may_be_file: bool = False
    excludes: Mapping[str, str] = field(default_factory=dict)
    describes: str | None = None


@dataclass(frozen=True)
class Declared:
    """An option with its field. `kind` is the type of one value; `default` is `MISSING` if it is required."""

    name: str
    option: Option
    kind: type
    is_many: bool
    default: Any

    @property
    def label(self) -> str:
        """How a message names it."""
        return self.option.metavar if self.option.positional else self.flags[0].partition("/")[0]

    @property
    def flags(self) -> tuple[str, ...]:
        if self.option.flags:
            return self.option.flags
        can_be_turned_off = self.kind is bool and self.default is not False
        return (f"{flag(self.name)}/{flag('no_' + self.name)}" if can_be_turned_off else flag(self.name),)

    @property
    def is_repeatable(self) -> bool:
        """Several numbers are typed as one word, such as 2,2,3."""
        return self.is_many and self.kind is not float

    @property
    def holds_paths(self) -> bool:
        return self.kind is Path or self.option.may_be_file


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def at_least(least: int) -> Rule:
    return Rule(f"a whole number of {least} or more", lambda value: value >= least)


def one_of(*names: str) -> Rule:
    return Rule(f"{', '.join(names[:-1])} or {names[-1]}", names.__contains__)


def ending_in(*suffixes: str) -> Rule:
    return Rule(f"a name that ends in {' or '.join(suffixes)}", lambda path: path.suffix.lower() in suffixes)


POSITIVE = Rule("a positive number", lambda value: 0 < value < math.inf)
WIDTH = Rule(f"a width from 0 to {WIDEST_BLUR:g} mm", lambda width: 0 <= width <= WIDEST_BLUR)
WIDTHS = Rule(
    f"one width from 0 to {WIDEST_BLUR:g} mm, or three, such as 4.3,4.3,4.5",
    lambda widths: len(widths) in (1, 3) and all(map(WIDTH.holds, widths)),
)
SIZES = Rule(
    "one positive size in mm, or three, such as 2.09,2.09,2.03",
    lambda sizes: len(sizes) in (1, 3) and all(map(POSITIVE.holds, sizes)),
)
