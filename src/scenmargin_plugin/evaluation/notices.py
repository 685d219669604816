"""Notices that only the final calculation can give."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ..dose.operator import DoseSource
from ..model.goals.indices import DVH_VOLUMES
from ..model.hot_spots import HOT_SPOT_CC, HOT_SPOT_LABEL, hot_spot_limits
from ..model.sampling import PLANNING, Points
from ..objectives.modes import MODES
from ..runtime.arrays import Mask
from ..solver.plan import SpotPlan
from ..study.study import Study
from ..text.messages import notify
from .readings import StructureReading
from .results import Measurements, hot_spot_place
from .sweep import Sweep

#: The optimiser's view may differ from the final one by this share of the prescription.
_AGREEMENT = 0.02

#: No target's median dose is further than this share from its prescription.
_USUAL_GAP = 0.07


def mention_findings(study: Study, results: Measurements) -> None:
    if study.setup.engine.models_patient:
        _mention_broken_limits(study, results)
        _mention_hot_spots(results)
    if study.imported and study.kind != "evaluation":
        _mention_other_dose(results)


def _mention_hot_spots(results: Measurements) -> None:
    """Name each plan whose hottest volume passes its limit where the plan was optimised."""
    highest_gy = max(results.prescriptions_gy[name] or 0 for name in results.targets)
    limits = hot_spot_limits(len(results.scenarios))
    for (name, plan), level in product(results.plans.items(), [None, *results.lower_levels]):
        if not plan.is_judged:
            continue
        hot_gy = plan.indices[level][HOT_SPOT_LABEL] if level else plan.hottest_gy
        dose_gy = results.prescriptions_gy[level] or 0 if level else highest_gy
        excess = np.where(_read_by(name, results), hot_gy - limits * dose_gy, 0)
        if dose_gy and excess[worst := int(excess.argmax())] > 0:
            advice = " Set limit_hot_spots, or add an overdose objective."
            as_optimised = plan.scale == 1 and bool(plan.solve) and name in MODES
            place = f"in {level}" if level else hot_spot_place(plan, worst)
            notify(
                f"{name} has a hot spot: {HOT_SPOT_CC:g} cc get {100 * hot_gy[worst] / dose_gy:.0f}"
                f" % of the prescription {f'in scenario {worst}' if worst else 'nominally'}, "
                f"{place}.{advice if as_optimised else ''}"
            )


def _mention_other_dose(results: Measurements) -> None:
    """Name a plan that does not give its prescription, since an input is then probably wrong."""
    target = results.main_target
    for name, plan in (
        (name, plan)
        for name, plan in results.plans.items()
        if not (plan.solve or plan.original_dose)
    ):
        median, prescription = plan.indices[target]["D50"][0], results.prescriptions_gy[target]
        if prescription and abs(median / prescription - 1) > _USUAL_GAP:
            notify(
                f"The {name} plan gives {target} a median dose of {100 * median / prescription:.0f}"
                " % of the prescription. Check target, dose_gy, rbe and the machine."
            )


def _mention_broken_limits(study: Study, results: Measurements) -> None:
    """Name each hard constraint that the solver met, and the final calculation finds missed."""
    for name in study.modes:
        plan, options = results.plans[name], study.setup_for(name).options
        for limit, mode in options.with_modes(study.case):
            if not (limit.is_constraint and plan.solve["converged"]):
                continue
            limit_gy = limit.parameters["dose_gy"]
            doses = plan.dvhs[limit.structure][_read_by(mode, results)] / plan.scale
            kind, found = ("minimum", doses.min()) if limit.is_minimum else ("maximum", doses.max())
            missed = (limit_gy - found) * (1 if limit.is_minimum else -1)
            if missed > _AGREEMENT * (results.prescriptions_gy[limit.structure] or limit_gy):
                notify(
                    f"In {name}, the {kind} of {limit_gy:g} {results.dose_unit} in "
                    f"{limit.structure} holds at the optimiser's points, but the whole structure "
                    f"reaches {found:.1f}."
                )


def _read_by(mode: str, results: Measurements) -> Mask:
    """Mark the nominal scenario, and those others that a mode optimises."""
    read = results.optimised & (mode not in MODES or MODES[mode].reads_scenarios)
    read[0] = True
    return read


def mention_other_views(
    study: Study, source: DoseSource, plans: Mapping[str, SpotPlan], results: Measurements
) -> None:
    """Read the plans as the optimiser did, and name each whose indices then differ.

    Each index is compared nominally, and in the optimised scenario in which it is worst.
    """
    engine, anatomy = study.setup.engine, study.anatomy
    points = {
        name: anatomy.points(anatomy.regions[name], PLANNING)
        if engine.scatters_points
        else Points.of_voxels(anatomy.on_grid(name))
        for name in study.planned
        if name not in anatomy.outer and results.prescriptions_gy[name]
    }
    # With partial volumes, a planned structure need not hold any voxel's centre.
    points = {name: cloud for name, cloud in points.items() if len(cloud.positions_mm)}
    volumes = {name: (98, 2) if name in anatomy.target_names else (2,) for name in points}
    # A Monte Carlo differs from the optimiser's pencil beam on purpose.
    if not volumes or not engine.models_patient or study.by_monte_carlo:
        return
    final = {
        (name, volume): np.array([results.plans[m].dvhs[name][:, _column(volume)] for m in plans])
        for name, structure_volumes in volumes.items()
        for volume in structure_volumes
    }
    seen = np.flatnonzero(results.optimised & results.on_image(0))
    worst = [
        seen[(doses[:, seen] * (50 - volume)).argmax(axis=1)]
        for (_, volume), doses in final.items()
    ]
    picked = np.unique(np.concatenate([[0], *worst]))
    scenarios = [results.scenarios[s] for s in picked]
    sweep = Sweep(
        source,
        anatomy.with_dose,
        scenarios,
        [StructureReading(cloud, []) for cloud in points.values()],
    )
    swept = sweep.run(results.rbe * np.array([plan.weights for plan in plans.values()]))
    views = dict(zip(volumes, swept.structures, strict=True))
    for n, plan in enumerate(plans):
        share, name, volume, viewed, true = max(
            (abs(viewed - true) / (results.prescriptions_gy[name] or 1), name, volume, viewed, true)
            for (name, volume), doses in final.items()
            for viewed, true in zip(
                views[name].dvhs[n, :, _column(volume)], doses[n, picked], strict=True
            )
        )
        if share > _AGREEMENT:
            advice = "" if engine.scatters_points else " Lower grid_mm, or set none."
            notify(
                f"The optimiser's view of {plan} differs from the final calculation by "
                f"{100 * share:.1f} % of the prescription: it saw a D{volume} of {viewed:.1f} "
                f"{results.dose_unit} in {name}, which is {true:.1f}. The results are the final "
                f"ones.{advice}"
            )


def _column(volume: int) -> int:
    return int(np.searchsorted(DVH_VOLUMES, volume))
