"""The report: one HTML file that needs nothing else."""

import base64
import json
from collections.abc import Iterator
from itertools import groupby

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ..core.about import DISCLAIMER, versions
from ..evaluation.results import Results
from . import figures
from .tables import decision_rows


def report_html(results: Results, kind: str) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    settings = dict(results.settings)
    objectives = settings.pop("objectives", [])
    return environment.get_template("page.html").render(
        kind=kind,
        results=results,
        disclaimer=DISCLAIMER,
        sections=[
            (name, list(rows))
            for name, rows in groupby(decision_rows(results), lambda row: row.section)
        ],
        figures=[
            (title, caption, base64.b64encode(figures.svg(figure)).decode())
            for title, caption, figure in _figures(results)
        ],
        settings={
            name: json.dumps(value, ensure_ascii=False)
            for name, value in settings.items()
            if value not in (None, [])
        },
        objectives=objectives,
        versions=versions(),
    )


def _figures(results: Results) -> Iterator[tuple[str, str, Figure]]:
    plans = list(results.plans)
    dvh = (
        figures.dvh_of_structures(results)
        if len(plans) > 1
        else figures.dvh_of_plan(results, plans[0])
    )
    yield "DVH bands", "Lines are nominal. Bands span all the evaluated scenarios.", dvh
    yield (
        "Dose",
        "The nominal dose through the main target, on one scale.",
        figures.doses(results, plans),
    )
    caption = "Each voxel's lowest dose in any scenario, on the same scale."
    yield "Voxelwise minimum", caption, figures.minimum_doses(results)
    if len(plans) > 1:
        yield (
            "Differences",
            "Each nominal dose minus that of the first plan.",
            figures.differences(results),
        )
    caption = "Smooth beam doses do not depend on the beams meeting exactly."
    yield "Beam doses", caption, figures.beam_doses(results)
    if weighted := [
        name for name, plan in results.plans.items() if plan.margin_weights is not None
    ]:
        caption = (
            "The main target's voxel weights. A voxel counts most where few other scenarios bring "
            "the target. Weights that differ by beam are shown for equal beam doses."
        )
        yield "Margin weights", caption, figures.margin_weights(results, weighted)
    if any(len(plan.history) for plan in results.plans.values()):
        caption = "Each mode has its own objective, so their values do not rank the plans."
        yield "Convergence", caption, figures.convergence(results)
