"""The options that take regions from an atlas: those of `mkrem label`, and the two that other commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import Group, Option, Options, Scope, output_option, series_of
from mkrem_plugin.errors import InputError

_ATLAS = "by its name in TemplateFlow, such as CerebrA, or as an image in the coordinates of --template"

Atlas = Annotated[
    str | None,
    Option(
        "NAME|IMAGE",
        f"In place of a segmentation: an atlas, which is warped to the T1. Give it {_ATLAS}.",
        group=Group.NUMBERS,
        scope=Scope.ANY_SCAN,
        may_be_file=True,
        excludes={"labels": "the regions come from one of them, so give one"},
    ),
]
Template = Annotated[
    Path | None,
    Option(
        "IMAGE",
        "The T1 that the atlas was drawn on, such as MNI's. An atlas from TemplateFlow brings its own.",
        group=Group.NUMBERS,
        scope=Scope.ANY_SCAN,
        describes="atlas",
    ),
]


@dataclass(frozen=True, kw_only=True)
class LabelOptions(Options):
    """Bring an atlas to a subject's T1, for a subject who has no segmentation.

    The atlas's template is warped to the T1, and the regions' edges are fitted to the subject's own tissues. The
    result serves as --labels, and its names are written beside it. FreeSurfer's regions are more accurate.

    \b
        mkrem label t1.nii.gz --atlas CerebrA --output dseg.nii.gz
        mkrem label t1.nii.gz --template mni.nii.gz --atlas my_masks.nii.gz --output masks.nii.gz

    Needs, in mkrem's checkout: pip install '.[atlas]'.
    """

    t1: Annotated[Path, Option("T1", "The subject's T1, with or without the skull.", positional=True)]
    output: Annotated[Path, output_option("FILE", "The regions on the T1's grid: .nii.gz or .nii.")]
    atlas: Annotated[
        str,
        Option("NAME|IMAGE", f"Labels, masks or probabilities: {_ATLAS}.", may_be_file=True),
    ]
    template: Template = None
    label_names: Annotated[
        Path | None,
        Option(
            "FILE",
            "The regions' names. Default: the table that is named like the atlas.",
            group=Group.NUMBERS,
        ),
    ] = None
    fit_edges: Annotated[
        bool,
        Option(
            "",
            "Fit each region's edge to the subject's tissues. On by default: turn it off for regions that are meant "
            "to hold several tissues, such as Centiloid's.",
            group=Group.NUMBERS,
        ),
    ] = True
    series: Annotated[str | None, series_of("t1", "the T1")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.output.name.lower().endswith((".nii", ".nii.gz")):
            raise InputError(
                f"{self.output}: the regions' name must end in .nii.gz or .nii. Choose another output."
            )
