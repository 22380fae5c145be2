"""The flags of `mkrem reconstruct`."""

from pathlib import Path
from typing import Annotated

from mkrem_adapters.cli import flags
from mkrem_adapters.cli.flags import argument, option, series_of, switch
from mkrem_adapters.cli.session import options_in, session
from mkrem_adapters.jobs.options import ReconstructOptions


def reconstruct(
    prompts: Annotated[
        list[Path] | None,
        argument(
            "PROMPTS",
            "The measured counts, with nothing subtracted: a sinogram (Interfile or NumPy), one sinogram for "
            "each time frame, or a list-mode file (Siemens PETLINK or PETSIRD).",
        ),
    ] = None,
    *,
    output: flags.ImageOutput,
    guide: flags.Guides = None,
    multiplicative: Annotated[
        list[Path] | None,
        option(
            "SINOGRAM",
            "The chance that a pair on each line is counted: detector efficiencies, times attenuation unless "
            "--mu-map is given. With time frames: once for all, or once for each with its duration in it.",
        ),
    ] = None,
    normalisation: Annotated[
        list[Path] | None,
        option(
            "SINOGRAM",
            "In place of --multiplicative: its inverse, the factors by which counts are corrected.",
        ),
    ] = None,
    background: Annotated[
        list[Path] | None,
        option("SINOGRAM", "Expected randoms plus scatter, in counts. Once for each time frame."),
    ] = None,
    additive: Annotated[
        list[Path] | None,
        option(
            "SINOGRAM",
            "In place of --background: STIR's additive term, which is the background divided by all the factors. "
            "Mixing up the two spoils the image.",
        ),
    ] = None,
    mu_map: Annotated[
        Path | None,
        option("IMAGE", "Correct attenuation with this mu-map or CT, which must be aligned with the PET."),
    ] = None,
    mu_units: flags.MuUnits = None,
    delayeds: Annotated[
        list[Path] | None,
        option(
            "SINOGRAM",
            "Delayed coincidences, from which low-noise randoms are made. List mode brings its own.",
        ),
    ] = None,
    randoms: Annotated[
        bool | None,
        switch(
            "--randoms/--no-randoms",
            "Estimate randoms if there are delayeds and no background. On by default.",
        ),
    ] = None,
    scatter: Annotated[
        list[Path] | None,
        option("SINOGRAM", "Expected scatter in counts, to go with randoms from the delayeds."),
    ] = None,
    like: Annotated[
        Path | None,
        option("IMAGE", "Reconstruct on the voxels of this image, such as the scanner's own of this scan."),
    ] = None,
    voxel_size: Annotated[
        str | None,
        option(
            "MM",
            "In place of --like: one size, or x,y,z. Default: the radial bin size across, and "
            "half the ring spacing along the bore.",
        ),
    ] = None,
    fwhm: Annotated[
        str | None,
        option(
            "MM", "Model the scanner's resolution as a Gaussian blur: one width, or x,y,z. Default: none."
        ),
    ] = None,
    method: Annotated[str | None, option("NAME", flags.METHODS)] = None,
    iterations: flags.Iterations = None,
    subsets: Annotated[
        int | None, option("N", "Subsets in each pass. Default: chosen from the counts.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        option(
            "NAME:WEIGHT",
            "A penalty on noise in place of the method's own: dictionary, graph, quadratic, bowsher or rdp "
            "(relative difference). Weights have no unit; larger is smoother. Repeat the flag for several.",
        ),
    ] = None,
    post_filter: Annotated[
        float | None,
        option("MM", "Smooth the final image with a Gaussian of this FWHM, as is usual for osem."),
    ] = None,
    pet_only: flags.PetOnly = None,
    pet_only_output: flags.PetOnlyOutput = None,
    tune: Annotated[
        bool,
        switch(
            "--tune",
            "Try several settings on part of the counts, and keep those that best predict the rest. Up to 8 times "
            "slower. It also finds a guide that does not help. Needs whole counts and one time frame.",
        ),
    ] = False,
    seed: flags.Seed = None,
    register: flags.Register = None,
    frames: Annotated[
        str | None,
        option(
            "SPEC", f"{flags.FRAMES} It splits list mode; for sinograms it replaces their headers' times."
        ),
    ] = None,
    span: Annotated[
        int | None,
        option("N", "The axial compression at which list mode is binned. Default: 11 for the mMR.", min=1),
    ] = None,
    tof: flags.Tof = None,
    calibration: Annotated[
        float | None,
        option(
            "FACTOR",
            "Write Bq/ml: the image, per second and corrected for decay, times this factor. Measure it with a "
            "phantom reconstructed in the same way with a factor of 1. Needs the scan's duration.",
        ),
    ] = None,
    half_life: Annotated[
        float | None, option("SECONDS", "The radionuclide's half-life (F-18: 6586.2). Default: the header's.")
    ] = None,
    decay_correction: Annotated[
        bool | None,
        switch(
            "--decay-correction/--no-decay-correction",
            "Correct calibrated and dynamic images for decay, to the start of the scan. On by default.",
        ),
    ] = None,
    source: Annotated[
        Path | None,
        option(
            "DICOM",
            "The series from which a DICOM output takes its patient, study and frame of reference. "
            "Default: --like, or else the guide.",
        ),
    ] = None,
    guide_series: flags.GuideSeries = None,
    like_series: flags.LikeSeries = None,
    mu_series: Annotated[str | None, series_of("--mu-map")] = None,
    source_series: Annotated[str | None, series_of("--source")] = None,
    projector: flags.Projector = None,
    report: flags.Report = None,
    settings: flags.SettingsFile = None,
    checkpoint: Annotated[
        Path | None,
        option(
            "DIR",
            "Save the state in this folder after each pass. The same command then resumes a killed run.",
        ),
    ] = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Reconstruct sinograms or list mode, guided by an MR image.

    Every setting has a default that follows from the data, and the log states each. The model is

    \b
        expected prompts = multiplicative * projection(image) + background
                         = multiplicative * (projection(image) + additive)

    A correction that you do not give is not made, and the log lists those too. For example:

    \b
        mkrem reconstruct prompts.hs --guide t1.nii.gz --multiplicative factors.hs \\
            --additive additive.hs --output brain.nii.gz
    """
    options = options_in(locals())
    with session(threads=threads, quiet=quiet) as progress:
        parsed = ReconstructOptions.parse(options)
        from mkrem_adapters.jobs.reconstruct import run_reconstruct

        run_reconstruct(parsed, progress)
