"""The flags of `mkrem enhance`."""

from pathlib import Path
from typing import Annotated

from mkrem_adapters.cli import flags
from mkrem_adapters.cli.session import options_in, session
from mkrem_adapters.jobs.options import EnhanceOptions


def enhance(
    pet: Annotated[
        Path | None,
        flags.argument("PET", "A reconstructed PET image, static or dynamic: NIfTI, Interfile or DICOM."),
    ] = None,
    *,
    output: flags.ImageOutput,
    guide: flags.Guides = None,
    fwhm: Annotated[
        str | None,
        flags.option(
            "MM",
            "The image's resolution, its filter included: one width, or x,y,z. Default: estimated from it.",
        ),
    ] = None,
    iterations: flags.Iterations = None,
    pet_only: flags.PetOnly = None,
    pet_only_output: flags.PetOnlyOutput = None,
    register: flags.Register = None,
    series: flags.Series = None,
    guide_series: flags.GuideSeries = None,
    report: flags.Report = None,
    settings: flags.SettingsFile = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Sharpen and denoise a finished PET image with an MR image.

    The result keeps the input's voxels, units and total activity. Sinograms give better results, because
    their noise is known and nothing has been filtered away: if you have them, use `mkrem reconstruct`.
    """
    options = options_in(locals())
    with session(threads=threads, quiet=quiet) as progress:
        parsed = EnhanceOptions.parse(options)
        from mkrem_adapters.jobs.enhance import run_enhance

        run_enhance(parsed, progress)
