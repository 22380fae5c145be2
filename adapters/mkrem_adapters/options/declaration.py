"""How options are declared and parsed, and those that several commands share.

An option is declared once, as a dataclass field: `span: Annotated[int | None, Option("N", "...")] = None`. Its flag,
its column in a cohort's sheet, its key in a settings file, its entry in the provenance record and its row in the
manual all follow from that.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, field, fields
from enum import Enum, StrEnum, auto
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self, get_args, get_origin, get_type_hints

from mkrem_plugin.errors import InputError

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
    KINETICS = "Kinetic models"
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
    """The declaration of an option: all but its type and its default, which are those of its field.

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
        can_be_turned_off = self.kind is bool and self.default is not False
        usual = f"{flag(self.name)}/{flag('no_' + self.name)}" if can_be_turned_off else flag(self.name)
        return self.option.flags or (usual,)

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


_YES, _NO = ("true", "yes", "y", "on", "x", "1"), ("false", "no", "n", "off", "0")
_EXPECTED = {bool: "yes or no", int: "a whole number", float: "a number", Path: "a path", str: "text"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of each job's options. `named` are those that the user gave, even at their default values."""

    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        declared = self.declared()
        for name, each in declared.items():
            value, rule = getattr(self, name), each.option.rule
            if rule and value not in (None, ()) and not rule.holds(value):
                raise InputError(f"{each.label} takes {rule.wanted}, not {_shown(value)}.")
            for other, reason in each.option.excludes.items():
                if value and other in declared and getattr(self, other):
                    raise InputError(
                        f"{each.label} and {declared[other].label} cannot go together: {reason}."
                    )

    @classmethod
    @cache
    def declared(cls) -> Mapping[str, Declared]:
        hints, found = get_type_hints(cls, include_extras=True), {}
        for each in fields(cls):
            if each.name != "named":
                hint, option = get_args(hints[each.name])
                kind, is_many = (*get_args(hint), hint)[0], get_origin(hint) is tuple
                found[each.name] = Declared(each.name, option, kind, is_many, each.default)
        return found

    @classmethod
    def names_in(cls, *scopes: Scope) -> set[str]:
        return {name for name, each in cls.declared().items() if each.option.scope in scopes}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """From text, numbers and lists of them. `None` leaves an option at its default."""
        declared = cls.declared()
        if unknown := sorted(set(values) - set(declared)):
            raise InputError(f"there is no option {', '.join(unknown)}. Correct the name, or upgrade mkrem.")
        parsed = {
            name: _parsed(declared[name], value)
            for name, value in values.items()
            if value not in (None, (), [])
        }
        for name, each in declared.items():
            if each.default is MISSING and name not in parsed:
                raise InputError(f"{each.label} is missing. {each.option.help}")
        return cls(**parsed, named=frozenset(parsed))

    def to_dict(self) -> dict[str, Any]:
        """What is set, fit for JSON, with absolute paths."""
        values = {name: getattr(self, name) for name in self.declared()}
        return {name: _plain(value) for name, value in values.items() if value not in (None, ())}

    def as_given(self) -> dict[str, Any]:
        return {name: value for name, value in self.to_dict().items() if name in self.named}

    def without_defaults(self) -> dict[str, Any]:
        declared = self.declared()
        return {
            name: value for name, value in self.to_dict().items() if value != _plain(declared[name].default)
        }

    def over(self, fallback: Mapping[str, Any]) -> Self:
        """These options, with those that were not given taken from `fallback`."""
        chosen = {name: getattr(self, name) for name in (*self.named, *self.without_defaults())}
        return self.parse({**fallback, **chosen})


def plain_name(text: str) -> str:
    """`Mu-map`, `mu map` and `--mu-map` are all `mu_map`."""
    return re.sub(r"[\s_-]+", "_", text.lower()).strip("_")


def parse_value(label: str, value: Any, kind: type) -> Any:
    text = str(value).strip()
    if not text:
        raise InputError(
            f"{label} takes {_EXPECTED[kind]}, but it is empty. Is a variable of your script unset?"
        )
    try:
        if "\0" in text or isinstance(value, list | tuple | dict):
            raise ValueError
        if kind is Path:
            return Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises for "~name")
        if kind is bool:
            return (*_YES, *_NO).index(text.lower()) < len(_YES)
        if kind is int:
            return int(re.sub(r"\.0+$", "", text))  # a table with gaps turns its whole numbers into floats
        return kind(text)
    except (ValueError, TypeError):
        raise InputError(f"{label} takes {_EXPECTED[kind]}, not {text[:80]!r}.") from None


def _parsed(declared: Declared, value: Any) -> Any:
    if not declared.is_many:
        return _one_value(declared, value)
    if declared.kind is float and isinstance(value, str):
        value = re.split(r"\s*[,x\s]\s*", value.strip())
    return tuple(
        _one_value(declared, each) for each in (value if isinstance(value, list | tuple) else [value])
    )


def _one_value(declared: Declared, value: Any) -> Any:
    parsed = parse_value(declared.label, value, declared.kind)
    if declared.option.may_be_file and os.path.isfile(parsed):  # noqa: PTH113 (Path.is_file raises on long text)
        return str(Path(parsed).absolute())
    return parsed.lower() if declared.option.any_case else parsed


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return str(value.absolute()) if isinstance(value, Path) else value


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_shown, value))
    return f"{value:g}" if isinstance(value, int | float) else repr(str(value)[:80])


IMAGE_FORMATS = "Its suffix picks the format: .nii.gz, .nii, .hv (Interfile), or none for a DICOM folder."
FRAMES = "Time frames in seconds: durations (6x10,4x60,5min), intervals (0-30,60-90), or a .fdef or BIDS .json file."


def output_option(metavar: str, text: str) -> Option:
    return Option(metavar, text, scope=Scope.DESTINATION, flags=("--output", "-o"))


def series_of(owner: str, label: str) -> Option:
    text = f"If {label} is a folder of several DICOM series: the number, UID, description or modality of one."
    return Option("SERIES", text, group=Group.SERIES, describes=owner)


SinogramOutput = Annotated[
    Path, output_option("SINOGRAM", "The sinogram to write: .hs (STIR's Interfile), .npy or .npz.")
]
LikeSeries = Annotated[str | None, series_of("like", "--like")]
Projector = Annotated[
    str,
    Option(
        "NAME",
        "builtin (the default), or parallelproj if that library is installed.",
        group=Group.RUN,
        scope=Scope.ANY_SCAN,
        rule=one_of("builtin", "parallelproj"),
        any_case=True,
    ),
]
MuUnits = Annotated[
    str | None,
    Option(
        "UNIT",
        "The mu-map's unit: 1/cm, 1/mm, 1e-4/cm or HU. Default: found from its values.",
        group=Group.CORRECTIONS,
        describes="mu_map",
    ),
]
Span = Annotated[
    int | None,
    Option(
        "N",
        "The axial compression at which list mode is binned; 1 keeps every pair of rings. Default: 11 for the mMR.",
        group=Group.TIME,
        rule=at_least(1),
    ),
]
Tof = Annotated[
    bool,
    Option(
        "",
        "Keep the time of flight of list-mode events. On by default.",
        group=Group.TIME,
        scope=Scope.ANY_SCAN,
    ),
]
Seed = Annotated[
    int | None,
    Option(
        "N",
        "Starts the random numbers. The same seed gives the same result. Default: 0.",
        group=Group.METHOD,
        scope=Scope.METHOD,
        rule=at_least(0),
    ),
]


@dataclass(frozen=True, kw_only=True)
class TerminalOptions(Options):
    """Every command has these. They change no result, so no record holds them."""

    threads: Annotated[
        int | None, Option("N", "How many cores to use. Default: all.", group=Group.RUN, rule=at_least(1))
    ] = None
    log: Annotated[
        Path | None,
        Option(
            "FILE.log",
            "Also add the whole log to the end of this file.",
            group=Group.RUN,
            rule=ending_in(".log", ".txt"),
        ),
    ] = None
    force: Annotated[
        bool,
        Option(
            "", "Only warn of signs that the result is wrong, which otherwise stop the run.", group=Group.RUN
        ),
    ] = False
    quiet: Annotated[
        bool, Option("", "Show only warnings and errors.", group=Group.RUN, flags=("--quiet", "-q"))
    ] = False
