"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import json
from collections.abc import Iterator
from functools import cache, partial
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from ..evaluation.results import CUBES, INTERPLAY, Measurements
from ..runtime.about import DISCLAIMER, versions
from ..runtime.parallel import meanwhile
from ..study.beam_choice import BeamChoice
from ..text.messages import counted, notify
from . import beams, figures, original_dose, viewer
from .images import image_tables
from .tables import decision_rows
from .verdict import Verdict, agreement_text

MAX_BYTES = 15_000_000

#: The viewer's cubes are thinned by these factors, as far as it takes to fit.
_STRIDES = (1, 2, 3, 4, 6, 8)


class _Script(NamedTuple):
    text: str
    #: The page lets no script run but those with these digests.
    digest: str


@cache
def _scripts() -> list[_Script]:
    texts = get_plotlyjs(), files(__package__).joinpath("viewer.js").read_text("utf-8")
    return [
        _Script(text, base64.b64encode(hashlib.sha256(text.encode()).digest()).decode())
        for text in texts
    ]


def report_html(results: Measurements) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["counted"] = counted
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    cubes = cache(partial(viewer.cubes, results))
    with meanwhile() as start:
        start(cubes, _STRIDES[0])
        content = _content(results) | {"kind": results.kind, "scripts": _scripts()}
    for stride in _STRIDES:
        page = environment.get_template("page.html").render(
            content, cubes=cubes(stride), thinned=stride > 1
        )
        if len(page.encode()) < MAX_BYTES:
            return page
    notify(f"With so many plans and structures, the report is over {MAX_BYTES / 1e6:g} MB.")
    return page


def _content(results: Measurements) -> dict[str, Any]:
    settings = dict(results.settings)
    given = [("objective", objective) for objective in settings.pop("objectives", [])]
    found = [
        (f"objective of {name}", objective)
        for name, plan in results.plans.items()
        for objective in plan.solve.get("search", {}).get("objectives", [])
    ]
    return {
        "results": results,
        "disclaimer": DISCLAIMER,
        "verdict": Verdict.of(results),
        "image_tables": image_tables(results),
        "beam_choice": results.beam_choice and _beam_choice(results.beam_choice),
        "interplay": INTERPLAY,
        "curves": viewer.curves(results),
        "sections": [
            (name, list(rows))
            for name, rows in groupby(decision_rows(results), lambda row: row.section)
        ],
        "figures": [
            (title, caption, _embedded(figure)) for title, caption, figure in _figures(results)
        ],
        "settings": {
            name: json.dumps(value, ensure_ascii=False)
            for name, value in settings.items()
            if value not in (None, [])
        },
        "objectives": found or given,
        "versions": versions(),
    }


def _embedded(figure: Figure) -> str:
    return base64.b64encode(figures.svg(figure)).decode()


def _beam_choice(choice: BeamChoice) -> dict[str, str]:
    picture = _embedded(beams.choice_figure(choice))
    return {"text": beams.choice_text(choice), "caption": beams.CAPTION, "picture": picture}


def _figures(results: Measurements) -> Iterator[tuple[str, str, Figure]]:
    plans = list(results.plans)
    dvh = (
        figures.dvh_of_structures(results)
        if len(plans) > 1
        else figures.dvh_of_plan(results, plans[0])
    )
    yield (
        "DVHs of each structure",
        "Lines are nominal. Bands span all the evaluated scenarios.",
        dvh,
    )
    yield (
        "Nominal doses",
        "The nominal dose through the main target, on one scale.",
        figures.doses(results, plans),
    )
    for kind, (title, caption, _) in CUBES.items():
        if caption and getattr(results.plans[plans[0]], kind) is not None:
            yield title, caption, figures.cubes(results, kind)
    if results.by_monte_carlo:
        caption = "The nominal dose by Monte Carlo, minus the pencil beam's."
        yield "What the pencil beam misses", caption, figures.corrections(results)
    for figure in original_dose.original_dose_figures(results):
        yield "DVHs beside the plan's own dose", original_dose.CAPTION, figure
    for agreement in results.references:
        picture = figures.agreement(results, agreement)
        yield f"Against {agreement.name}", agreement_text(agreement), picture
    if len(plans) > 1:
        yield (
            "Differences",
            "Each nominal dose minus that of the first plan.",
            figures.differences(results),
        )
    caption = "Each beam's nominal dose. Steep edges inside the target make a plan fragile."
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
