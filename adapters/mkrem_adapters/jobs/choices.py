"""The plugin's settings, from the options of `reconstruct`."""

from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.defaults import REFINED_METHODS, UNGUIDED_METHODS
from mkrem_plugin.reconstruction.settings import PRIORS, Settings


def chosen_settings(options: ReconstructOptions, earlier: Settings) -> Settings:
    """A flag overrides the file of `--settings`."""
    if options.method and earlier.method not in (None, options.method):
        raise InputError(
            f"{options.settings}: its settings are for the method {earlier.method}, but --method is {options.method}. "
            "Leave out one of them."
        )
    Settings(iterations=options.iterations)  # passed on its own, to be shared out, but checked here
    settings = Settings(
        method=options.method,
        subsets=options.subsets,
        priors=dict(map(_name_and_weight, options.prior)) or None,
        pet_only=options.pet_only,
        post_filter=options.post_filter,
        seed=options.seed,
    ).over(earlier)
    if len(settings.priors or ()) < len(options.prior):
        raise InputError("--prior names the same prior twice. Give each once.")
    if options.pet_only_output and (
        settings.method not in (None, *REFINED_METHODS) or settings.pet_only is False
    ):
        raise InputError(
            f"{options.pet_only_output}: these settings make no PET-only component. "
            f"Use --pet-only with the method {' or '.join(REFINED_METHODS)}."
        )
    return settings


def check_against_frames(settings: Settings, options: ReconstructOptions, frames: int) -> None:
    if options.tune and frames > 1:
        raise InputError(
            "--tune works on one time frame, but there are several. Leave it out, or tune a long frame "
            "and give its record with --settings."
        )
    borrows_from_frames = frames > 1 and settings.method in (None, *REFINED_METHODS)
    if not options.guide and settings.method not in UNGUIDED_METHODS and not borrows_from_frames:
        raise InputError(
            f"The method {settings.method or 'mkrem'} needs an MR image: give it with --guide. "
            f"The methods {', '.join(UNGUIDED_METHODS)} need none."
        )


def _name_and_weight(text: str) -> tuple[str, float]:
    name, _, weight = text.partition(":")
    try:
        return name.strip(), float(weight)
    except ValueError:
        raise InputError(
            f"--prior takes NAME:WEIGHT, such as bowsher:0.3, not {text!r}. The names are {', '.join(PRIORS)}."
        ) from None
