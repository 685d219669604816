"""An imported plan beside its own dose: in words, and as DVHs."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from ..evaluation.results import Measurements
from ..model.goals.indices import DVH_VOLUMES
from ..study.imported import IMPORTED, MOST_OUTPUT_PERCENT, MOST_RANGE_MM, BeamOffset, disagrees
from .style import add_legend, line_style

CAPTION = "Without errors. Solid lines are ours, and dashed ones the planning system's."


def _offset(beam: BeamOffset) -> str:
    return f"beam {beam['number']} {beam['range_mm']:+z.1f} mm and {beam['output_percent']:+z.1f} %"


def original_dose_notes(results: Measurements) -> Iterator[str]:
    if IMPORTED not in results.plans:
        return
    if original := results.plans[IMPORTED].original_dose:
        offsets = "; ".join(map(_offset, original["beams"]))
        yield f"Our range and output, less those in {', '.join(original['files'])}: {offsets}."
    else:
        yield "No RT Dose of the imported plan is at hand, so our beam model is unchecked."


def no_verdict(results: Measurements) -> Iterator[str]:
    original = results.plans[IMPORTED].original_dose if IMPORTED in results.plans else None
    if original and (off := list(filter(disagrees, original["beams"]))):
        yield (
            "There is no verdict on the imported plan, because our dose is not its own: "
            f"{'; '.join(map(_offset, off))}, where {MOST_RANGE_MM:g} mm and "
            f"{MOST_OUTPUT_PERCENT:g} % are allowed. Check the machine, the calibration and rbe."
        )


def original_dose_figures(results: Measurements) -> Iterator[Figure]:
    plan = results.plans.get(IMPORTED)
    if not (plan and plan.original_dose and (theirs := plan.original_dose["dvhs"])):
        return
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    ax, lines, names = figure.subplots(), [], [name for name in results.shown if name in theirs]
    for number, name in enumerate(names):
        colour = line_style(number)["color"]
        lines += ax.plot(plan.dvhs[name][0], DVH_VOLUMES, color=colour)
        ax.plot(theirs[name], DVH_VOLUMES, color=colour, linestyle="dashed")
    ax.set(xlabel=f"Dose ({results.dose_unit})", ylabel="Volume (%)", xlim=0, ylim=(0, 101))
    ax.grid(alpha=0.25)
    add_legend(ax, lines, names)
    yield figure
