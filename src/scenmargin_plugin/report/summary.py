"""What a command prints of its results."""

from collections.abc import Iterator

from ..evaluation.results import Measurements
from ..text.files import printable
from .beams import choice_text
from .images import images_text
from .tables import comparison_text, plan_text
from .verdict import verdict_text


def summary_text(results: Measurements) -> str:
    (name, first), *_ = results.plans.items()
    is_single = results.kind == "plan" and first.solve
    parts = list(_single(results, name)) if is_single else [comparison_text(results)]
    parts += [images_text(results)] if results.images else []
    parts += [choice_text(results.beam_choice)] if results.beam_choice else []
    optimised, unseen = results.optimised.sum(), (~results.optimised).sum()
    counts = f"{optimised} optimised and {unseen} unseen"
    if results.settings.get("imported") and len(results.plans) == 1:
        counts = f"the nominal one and {unseen} more"
    closing = f"Scenarios: {counts}. RBE {results.rbe:g}. Machine: {printable(results.machine)}."
    return "\n\n".join([*parts, verdict_text(results), closing])


def _single(results: Measurements, mode: str) -> Iterator[str]:
    yield plan_text(results, mode)
    solve = results.plans[mode].solve
    state = "converged" if solve["converged"] else f"STOPPED BEFORE CONVERGING ({solve['message']})"
    violation = f"\nLargest violation of a hard constraint: {solve['max_violation_gy']:.3g} Gy."
    yield (
        f"{mode}: objective {solve['objective']:.6g} after {solve['num_iter']} iterations, {state}."
        + (violation if solve["violations_gy"] else "")
    )
