"""The options of `mkrem batch` and `mkrem bids`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import (
    WIDTHS,
    Group,
    Option,
    Scope,
    at_least,
    one_of,
    output_option,
)
from mkrem_adapters.options.guided import Iterations, LabelPrior, Register, SettingsFile
from mkrem_adapters.options.reconstruct import Method, Tune
from mkrem_adapters.options.regions import AnalysisOptions, Labels, Suv, Uncertainty


@dataclass(frozen=True, kw_only=True)
class CohortOptions(AnalysisOptions):
    """Where the subjects run, and what holds for all of them."""

    workers: Annotated[
        int | None,
        Option(
            "N",
            "Subjects to run at once on this machine. Default: one for every 4 cores, as memory allows.",
            rule=at_least(1),
            excludes={"scheduler": "the first starts workers here, but a scheduler has its own, so give one"},
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            "ADDRESS",
            "In place of --workers: a running Dask scheduler, as tcp://host:port or its scheduler file. "
            "Its workers need this mkrem, and the same paths.",
        ),
    ] = None
    threads: Annotated[
        int | None,
        Option(
            "N",
            "Cores for each subject. Default: an equal share, and no more than NUMBA_NUM_THREADS if that is set.",
            rule=at_least(1),
        ),
    ] = None
    iterations: Iterations = None
    fwhm: Annotated[
        tuple[float, ...],
        Option(
            "MM",
            "The resolution of the scanner, or of a finished image with its filter: one width, or x,y,z. "
            "Default: as for one subject.",
            group=Group.IMAGE,
            rule=WIDTHS,
        ),
    ] = ()
    motion: Annotated[
        str | None,
        Option(
            "auto|off",
            "Correct even slight head motion, and write each subject's motion.tsv; or do not look for any.",
            rule=one_of("auto", "off"),
            any_case=True,
        ),
    ] = None
    register: Register = None
    label_prior: LabelPrior = True
    suv: Suv = False
    settings: SettingsFile = None


@dataclass(frozen=True, kw_only=True)
class BatchOptions(CohortOptions):
    """Reconstruct or enhance every subject in a table.

    The table has the columns `id` and `prompts`, and more named as the flags of `mkrem reconstruct`. A row with
    `pet` in place of `prompts` is run by `mkrem enhance`. Such a flag here holds for the rows that leave its
    cell empty. Paths start from the table's folder. For several files, repeat a column or separate them with |:

    \b
        id,prompts,guide,multiplicative,additive
        sub-01,01/prompts.hs,01/t1.nii.gz,01/factors.hs,01/additive.hs

    Each subject gets DIR/<id>/image.nii.gz and a report, and DIR/index.html lists all with their warnings.
    With a column `labels`, or --atlas, DIR/regions.tsv holds the regional values of all, and with --model
    DIR/fits.tsv their fits.
    A subject that fails does not stop the others; the exit code is then 1. Running it again redoes only what
    failed or changed. Needs, in mkrem's checkout: pip install '.[cluster]'.
    """

    sheet: Annotated[
        Path, Option("COHORT.csv", "A table with a row for each subject: CSV, TSV or .xlsx.", positional=True)
    ]
    output: Annotated[Path, output_option("DIR", "The folder for all results.")]
    method: Method = None
    tune: Tune = False
    labels: Labels = None
    uncertainty: Uncertainty = None


@dataclass(frozen=True, kw_only=True)
class BidsOptions(CohortOptions):
    """Enhance and measure every PET image of a BIDS data set.

    Each PET image is paired with its subject's T1, which is registered if it must be. If the data set's derivatives
    hold a segmentation, it guides too, and its regions are measured. If they hold none, give --atlas. OUTPUT
    becomes a BIDS derivative, with regions.tsv (and with --model fits.tsv) for the whole group, and index.html:

    \b
        mkrem bids study study/derivatives/mkrem --reference 8,47
        mkrem bids study results --atlas CerebrA --reference 46,97 --model srtm

    A scan that fails does not stop the others; the exit code is then 1. Running it again redoes only what failed
    or changed. Needs, in mkrem's checkout: pip install '.[bids]'.
    """

    dataset: Annotated[
        Path, Option("DATASET", "The folder that holds dataset_description.json.", positional=True)
    ]
    output: Annotated[
        Path, Option("OUTPUT", "The folder for the results.", scope=Scope.DESTINATION, positional=True)
    ]
    level: Annotated[
        str,
        Option(
            "[participant|group]",
            "participant, the default, runs the scans and joins their tables. group only joins those that are there.",
            rule=one_of("participant", "group"),
            positional=True,
            any_case=True,
        ),
    ] = "participant"
    participant_label: Annotated[
        tuple[str, ...],
        Option(
            "LABEL...",
            "Only these subjects, with or without sub-, as in 01 02. Default: all.",
            flags=("--participant-label", "--participant_label"),
            takes_words=True,
        ),
    ] = ()
    session_label: Annotated[
        tuple[str, ...],
        Option(
            "LABEL...",
            "Only the PET of these sessions, with or without ses-. Default: all.",
            flags=("--session-label", "--session_label"),
            takes_words=True,
        ),
    ] = ()
    tracer_label: Annotated[
        tuple[str, ...],
        Option(
            "LABEL...",
            "Only the PET of these tracers, with or without trc-. Default: all.",
            flags=("--tracer-label", "--tracer_label"),
            takes_words=True,
        ),
    ] = ()
    rec_label: Annotated[
        tuple[str, ...],
        Option(
            "LABEL...",
            "Only these reconstructions of the PET, with or without rec-. Default: all.",
            flags=("--rec-label", "--rec_label"),
            takes_words=True,
        ),
    ] = ()
    bids_filter_file: Annotated[
        Path | None,
        Option(
            "FILE.json",
            'Use only the images that these PyBIDS queries select, as in {"pet": {"tracer": "PIB"}, "t1w": '
            '{"session": "01"}}.',
            flags=("--bids-filter-file", "--bids_filter_file"),
        ),
    ] = None
    derivatives: Annotated[
        tuple[Path, ...],
        Option(
            "DIR",
            "Where to look for segmentations, such as FreeSurfer's folder of subjects. Default: DATASET/derivatives.",
            group=Group.NUMBERS,
        ),
    ] = ()
    segmentation: Annotated[
        str | None,
        Option(
            "TEXT",
            "Take the segmentation whose path holds this text, such as gtmseg. Default: the finest kind.",
            excludes={"atlas": "a group's regions are all of one kind, so give one"},
            group=Group.NUMBERS,
        ),
    ] = None
