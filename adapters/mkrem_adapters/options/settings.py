"""Between the options of `reconstruct` and the arguments of the functions that it calls."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from mkrem_adapters.options.declaration import Scope, flag
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.methods import DEFAULT_METHOD, METHODS, methods_that
from mkrem_plugin.method.settings import PRIORS, Settings


def chosen_settings(options: ReconstructOptions, earlier: Settings) -> Settings:
    """A flag overrides the file of `--settings`."""
    if options.method and earlier.method not in (None, options.method):
        raise InputError(
            f"{options.settings}: its settings are for the method {earlier.method}, but --method is {options.method}. "
            "Leave out one of them."
        )
    names = options.names_in(Scope.METHOD) & {each.name for each in fields(Settings)}
    priors = dict(map(_name_and_weight, options.prior)) or None
    settings = Settings(priors=priors, **{name: getattr(options, name) for name in names}).over(earlier)
    if len(settings.priors or ()) < len(options.prior):
        raise InputError("--prior names the same prior twice. Give each once.")
    method = METHODS[settings.method or DEFAULT_METHOD]
    if options.pet_only_output and (not method.models_uptake or settings.pet_only is False):
        raise InputError(
            f"{options.pet_only_output}: these settings make no PET-only component. "
            f"Use --pet-only with the method {' or '.join(methods_that('models_uptake'))}."
        )
    return settings


def check_against_frames(settings: Settings, options: ReconstructOptions, frames: int) -> None:
    if options.tune and frames > 1:
        raise InputError(
            "--tune works on one time frame, but there are several. Leave it out, or tune a long frame "
            "and give its record with --settings."
        )
    name = settings.method or DEFAULT_METHOD
    borrows_from_frames = frames > 1 and METHODS[name].models_uptake
    if not options.guide and METHODS[name].needs_guide and not borrows_from_frames:
        raise InputError(
            f"The method {name} needs an MR image: give it with --guide. "
            f"The methods {', '.join(methods_that('needs_guide', False))} need none."
        )


@contextmanager
def naming_flags() -> Iterator[None]:
    """Messages of the pipeline name arguments, as `mu_map` or `attenuation=False`. In here they name the flags."""
    make_record = logging.getLogRecordFactory()

    def with_flags(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        if record.name.startswith("mkrem_adapters"):
            record.msg, record.args = _as_flags(record.getMessage()), ()
        return record

    logging.setLogRecordFactory(with_flags)
    try:
        yield
    except InputError as error:
        error.args = (_as_flags(str(error)),)
        raise
    finally:
        logging.setLogRecordFactory(make_record)


def _as_flags(message: str) -> str:
    def spelled(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in ReconstructOptions.declared():
            return match[0]
        return flag(f"no_{name}") if value == "False" else f"{flag(name)} {value or ''}".rstrip()

    return re.sub(r"`(\w+)(?:='?([^`']+)'?)?`", spelled, message)


def _name_and_weight(text: str) -> tuple[str, float]:
    name, _, weight = text.partition(":")
    try:
        return name.strip(), float(weight)
    except ValueError:
        raise InputError(
            f"--prior takes NAME:WEIGHT, such as bowsher:0.3, not {text!r}. The names are {', '.join(PRIORS)}."
        ) from None
