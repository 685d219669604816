"""Notices that only the final calculation can give."""

import numpy as np

from ..core.arrays import Mask
from ..core.hot_spots import HOT_SPOT_CC, hot_spot_limits
from ..core.messages import notify
from ..core.sampling import PLANNING, Points
from ..dose.operator import DoseSource
from ..evaluation.indices import DVH_VOLUMES
from ..evaluation.results import Results
from ..evaluation.sweep import Sweep
from ..modes import MODES
from ..report.tables import hot_spot_place
from ..toolkit.objectives.classes import DoseConstraint
from ..toolkit.problem.formulation import objectives_with_modes
from ..toolkit.problem.options import RobustOptions
from .prescription import planned_structures
from .reading import Anatomy
from .setup import Setup

#: The optimiser's view may differ from the final one by this share of the prescription.
_AGREEMENT = 0.02

#: No target's median dose is further than this share from its prescription.
_USUAL_GAP = 0.07


def mention_hot_spots(results: Results) -> None:
    """Name each plan whose hottest volume passes its limit where the plan was optimised."""
    prescription = max(results.prescriptions_gy[name] or 0 for name in results.targets)
    limits = hot_spot_limits(len(results.scenarios))
    for name, plan in results.plans.items():
        excess = np.where(_read_by(name, results), plan.hottest_gy - limits * prescription, 0)
        if prescription and excess[worst := int(excess.argmax())] > 0:
            advice = (
                ""
                if plan.scale != 1 or not plan.solve
                else " Set limit_hot_spots, or add an overdose objective."
            )
            notify(
                f"{name} has a hot spot: {HOT_SPOT_CC:g} cc get "
                f"{100 * plan.hottest_gy[worst] / prescription:.0f} % of the prescription "
                f"{f'in scenario {worst}' if worst else 'nominally'}, "
                f"{hot_spot_place(plan, worst)}.{advice}"
            )


def mention_other_dose(results: Results) -> None:
    """Name a plan that does not give its prescription, since an input is then probably wrong."""
    target = results.shown[0]
    for name, plan in results.plans.items():
        median, prescription = plan.indices[target]["D50"][0], results.prescriptions_gy[target]
        if prescription and abs(median / prescription - 1) > _USUAL_GAP:
            notify(
                f"The {name} plan gives {target} a median dose of {100 * median / prescription:.0f}"
                " % of the prescription. Check target, dose_gy, rbe and the machine."
            )


def mention_broken_limits(setup: Setup, results: Results) -> None:
    """Name each hard constraint that the solver met, and the final calculation finds missed."""
    for name, plan in results.plans.items():
        options = RobustOptions.of(setup.settings.toolkit_plan(name))
        for voi, limit, _, mode in objectives_with_modes(setup.case.cst, options):
            if not (isinstance(limit, DoseConstraint) and plan.solve["converged"]):
                continue
            doses = plan.dvhs[voi.name][_read_by(mode, results)] / plan.scale
            kind, found = ("minimum", doses.min()) if limit.is_minimum else ("maximum", doses.max())
            missed = (limit.dose_gy - found) * (1 if limit.is_minimum else -1)
            if missed > _AGREEMENT * (results.prescriptions_gy[voi.name] or limit.dose_gy):
                notify(
                    f"In {name}, the {kind} of {limit.dose_gy:g} {results.dose_unit} in {voi.name} "
                    f"holds at the optimiser's points, but the whole structure reaches {found:.1f}."
                )


def _read_by(mode: str, results: Results) -> Mask:
    """Mark the nominal scenario, and those others that a mode optimises."""
    read = results.optimised & (mode not in MODES or MODES[mode].reads_scenarios)
    read[0] = True
    return read


def mention_other_views(
    setup: Setup, anatomy: Anatomy, source: DoseSource, results: Results
) -> None:
    """Read the plans as the optimiser did, and name each whose indices then differ.

    Each index is compared nominally, and in the optimised scenario in which it is worst.
    """
    route = setup.route
    points = {
        name: anatomy.points(anatomy.regions[name], route, PLANNING)
        if route.scattered
        else Points.of_voxels(anatomy.on_grid(name, route))
        for name in planned_structures(setup.case.cst)
        if name not in anatomy.outer and results.prescriptions_gy[name]
    }
    # With partial volumes, a planned structure need not hold any voxel's centre.
    points = {name: own for name, own in points.items() if len(own.positions_mm)}
    volumes = {name: (98, 2) if name in anatomy.target_names else (2,) for name in points}
    if not volumes:
        return
    final = {
        (name, volume): np.array([p.dvhs[name][:, _column(volume)] for p in results.plans.values()])
        for name, own in volumes.items()
        for volume in own
    }
    seen = np.flatnonzero(results.optimised & results.on_image(0))
    worst = [
        seen[(doses[:, seen] * (50 - volume)).argmax(axis=1)]
        for (_, volume), doses in final.items()
    ]
    picked = np.unique(np.concatenate([[0], *worst]))
    scenarios = [results.scenarios[s] for s in picked]
    sweep = Sweep(
        source, anatomy.with_dose(route), scenarios, [(own, []) for own in points.values()]
    )
    swept = sweep.run(results.rbe * np.array([plan.weights for plan in results.plans.values()]))
    views = dict(zip(volumes, swept.structures, strict=True))
    for n, plan in enumerate(results.plans):
        share, name, volume, viewed, true = max(
            (abs(viewed - true) / (results.prescriptions_gy[name] or 1), name, volume, viewed, true)
            for (name, volume), doses in final.items()
            for viewed, true in zip(
                views[name].dvhs[n, :, _column(volume)], doses[n, picked], strict=True
            )
        )
        if share > _AGREEMENT:
            advice = "" if route.scattered else " Lower grid_mm, or set none."
            notify(
                f"The optimiser's view of {plan} differs from the final calculation by "
                f"{100 * share:.1f} % of the prescription: it saw a D{volume} of {viewed:.1f} "
                f"{results.dose_unit} in {name}, which is {true:.1f}. The results are the final "
                f"ones.{advice}"
            )


def _column(volume: int) -> int:
    return int(np.searchsorted(DVH_VOLUMES, volume))
