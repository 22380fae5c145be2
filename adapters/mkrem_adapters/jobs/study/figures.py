"""Every figure of the study, by the name of its file."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mkrem_adapters.jobs.study import charts, slices
from mkrem_adapters.jobs.study.charts import distinct, where
from mkrem_plugin.evaluation import Phantom
from mkrem_plugin.evaluation.methods import MKREM
from mkrem_plugin.evaluation.plan import BEST, DISEASE, PATIENT, PET_ONLY, TRUTH, Findings, Row

_COLUMNS = 6


def draw_figures(phantom: Phantom, findings: Findings) -> dict[str, Figure]:
    tables = findings.tables
    others = [name for name in distinct(tables["sweeps"], "parameter") if name not in MKREM.grids]
    return {
        "images": _images(phantom, findings),
        "patient": _patient(phantom, findings),
        "profiles": charts.profiles(tables["profiles"]),
        "iterations": charts.iterations(tables["iterations"], tables["long_run"], tables["comparison"]),
        "bias_variance": charts.bias_against_variance(tables["iterations"], tables["comparison"]),
        "sweeps": charts.sweeps(tables["sweeps"], list(MKREM.grids)),
        "sweeps_of_rivals": charts.sweeps(tables["sweeps"], others),
        "lesions": charts.lesions(tables["lesions"]),
        "contributions": charts.contributions(tables["contributions"]),
        **{
            f"detuned_{counts}": _detuned(phantom, findings, where(tables["detuned"], counts=counts))
            for counts in distinct(tables["detuned"], "counts")
        },
    }


def _images(phantom: Phantom, findings: Findings) -> Figure:
    """Two rows for each count level, which begin with the truth and with the guide."""
    rows = findings.tables["comparison"]
    levels = distinct(rows, "counts")
    figure, table = slices.panels(phantom, 2 * len(levels), _COLUMNS)
    for counts, pair in zip(levels, table.reshape(-1, 2, _COLUMNS), strict=True):
        slices.show_activity(pair[0, 0], phantom, phantom.activity, cutout=True)
        slices.show_guide(pair[1, 0], phantom)
        for axes, title in zip(pair[:, 0], (TRUTH, "MR guide"), strict=True):
            axes.set_title(title, fontsize=10)
            axes.set_ylabel(f"{counts:,} counts")
        for name, axes in zip(distinct(rows, "method"), pair[:, 1:].flat, strict=False):
            image = findings.images[counts, BEST, name]
            slices.show_activity(axes, phantom, image, cutout=True)
            axes.set_title(f"{name}\n{slices.scores_text(phantom, image)}", fontsize=10)
        slices.show_activity(pair[-1, -1], phantom, findings.images[counts, BEST, PET_ONLY], cutout=True)
        pair[-1, -1].set_title(PET_ONLY, fontsize=10)
    return figure


def _patient(phantom: Phantom, findings: Findings) -> Figure:
    """Two rows for each count level: one scan of the patient, and the mean difference from the control."""
    rows = findings.tables["detection"]
    levels, names = distinct(rows, "counts"), [TRUTH, *distinct(rows, "method")]
    figure, table = slices.panels(phantom, 2 * len(levels), len(names))
    for counts, pair in zip(levels, table.reshape(-1, 2, len(names)), strict=True):
        pair[0, 0].set_ylabel(f"{counts:,} counts")
        pair[1, 0].set_ylabel(DISEASE)
        for name, (upper, lower) in zip(names, pair.T, strict=True):
            slices.show_activity(upper, phantom, findings.images[counts, PATIENT, name])
            slices.show_difference(lower, phantom, findings.images[counts, DISEASE, name])
            upper.set_title(name, fontsize=10)
    return figure


def _detuned(phantom: Phantom, findings: Findings, rows: Sequence[Row]) -> Figure:
    figure, table = slices.panels(phantom, len(distinct(rows, "scenario")), len(distinct(rows, "method")))
    for scenario, line in zip(distinct(rows, "scenario"), table, strict=True):
        line[0].set_ylabel(scenario)
        for row, axes in zip(where(rows, scenario=scenario), line, strict=True):
            image = findings.images[row["counts"], scenario, row["method"]]
            slices.show_activity(axes, phantom, image)
            axes.set_title(f"{row['method']}\n{slices.scores_text(phantom, image)}", fontsize=10)
    return figure
