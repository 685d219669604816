"""From finished plans to all that is reported of them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..io.overrides import described
from ..model.goals.indices import Index
from ..model.itk import as_image
from ..runtime.memory import require_memory
from ..solver.plan import SpotPlan, pooled_spots
from ..study.doubts import mention_doubtful_goals
from ..study.study import Study
from ..text.messages import InputError, counted, notify
from .evaluator import Evaluator, coverage_of
from .images import image_records
from .monte_carlo.evaluator import MonteCarloEvaluator
from .quantities.base import Quantity
from .quantities.delivery import SpotsByBeam, deliverable
from .quantities.dose import DoseDistribution
from .quantities.let import Let
from .quantities.margin_weights import MarginWeights, drawn_scenarios
from .quantities.original_dose import OriginalDoses
from .quantities.probabilities import SimulatedCourses, courses_of
from .quantities.references import References
from .quantities.second_opinion import SecondOpinion
from .results import Measurements, PlanResult

logger = logging.getLogger(__name__)

#: Each may read what those before it have filled in.
QUANTITIES = (
    DoseDistribution,
    SimulatedCourses,
    MarginWeights,
    SpotsByBeam,
    References,
    OriginalDoses,
    Let,
    SecondOpinion,
)

#: What one plan's cubes take, and what calculating a voxel of the patient does.
_BYTES_PER_VOXEL = 24
_BYTES_PER_POINT = 200


def evaluator_for(study: Study) -> Evaluator:
    return MonteCarloEvaluator(study) if study.by_monte_carlo else Evaluator(study)


def quantities_for(evaluator: Evaluator) -> list[Quantity]:
    """Return what a study asks for, and refuse it now if it could not be measured."""
    study, anatomy = evaluator.study, evaluator.anatomy
    eval_mm, grid = study.settings.eval_mm, anatomy.grid
    require_memory(
        _BYTES_PER_VOXEL * grid.n_voxels
        + _BYTES_PER_POINT * anatomy.patient.volume_cc / grid.voxel_cc,
        f"Doses on the {eval_mm:g} mm grid",
        "Use a larger eval_mm.",
    )
    anatomy.check_filled([target := study.prescription.target, *(g.structure for g in study.goals)])
    if anatomy.empty:
        notify(f"Not evaluated, because they are empty: {', '.join(anatomy.empty)}.")
    if not len(anatomy.on_grid(target).voxels):
        raise InputError(
            f"Structure {target!r} has no voxel on the {eval_mm:g} mm grid of the pictures; use "
            "a smaller eval_mm."
        )
    if study.images.images and not evaluator.engine.models_patient:
        raise InputError("The paper's dose models know only the planning CT.")
    if study.settings.equal_coverage:
        study.prescription.required_gy("Equal coverage")
    draws = study.settings.random, study.by_monte_carlo, SimulatedCourses.is_asked_for(study)
    if study.settings.seed and not any(draws):
        notify("The setting seed has no effect without random or courses, or monte_carlo.")
    mention_doubtful_goals(study)
    if overrides := evaluator.engine.densities.overrides(study.case):
        notify(f"Density overrides, relative to water: {described(overrides)}.")
    return [kind(evaluator) for kind in QUANTITIES if kind.is_asked_for(study)]


def as_delivered(evaluator: Evaluator, plans: Mapping[str, SpotPlan]) -> dict[str, SpotPlan]:
    """Scale the plans to equal coverage if that is asked for, and heed the smallest spot."""
    study, scaled, d98 = evaluator.study, dict(plans), Index("D", 98)
    percent, target = study.settings.equal_coverage, study.prescription.target
    for reader, spots, names in evaluator.by_plan(plans) if percent else ():
        weights = np.array([plans[name].weights for name in names])
        worst_gy = reader.reader(spots, {target: [d98]})(weights).values(target, d98).min(axis=1)
        worst_gy -= reader.safety_margin(coverage_of(study))
        if not (worst_gy > 0).all():
            raise InputError(
                "A plan leaves the target without dose in a scenario, so no scaling covers it."
            )
        coverage_gy = (percent or 0) / 100 * study.prescription.required_gy("Equal coverage")
        for name, factor in zip(names, (coverage_gy / worst_gy).tolist(), strict=True):
            scaled[name] = plans[name].scaled(factor)
    return {name: deliverable(name, scaled[name], study.setup.fractions_in_dose) for name in plans}


def measure(
    evaluator: Evaluator, quantities: Sequence[Quantity], plans: Mapping[str, SpotPlan]
) -> Measurements:
    study, engine, anatomy = evaluator.study, evaluator.engine, evaluator.anatomy
    (pool, places), case = pooled_spots(plans), study.case
    scenarios, planned = evaluator.scenarios(pool), study.scenarios
    logger.info("Evaluating in %s", counted(len(scenarios), "scenario"))
    engine.mention_doubts(case, pool)
    if engine.models_patient and not engine.reads_any_point:
        notify(
            f"Without beam tables, the final calculation runs on the {study.settings.eval_mm:g} mm "
            "grid of eval_mm, and indices are only as fine as that. It can take minutes for each "
            "scenario."
        )
    found = {name: PlanResult(p.weights, p.scale, p.solve, p.history) for name, p in plans.items()}
    for reader, spots, names in evaluator.by_plan(plans):
        for quantity in quantities:
            filled = quantity.read_by(reader).added_to({name: found[name] for name in names}, spots)
            found |= dict(zip(names, filled, strict=True))
    for name, plan in plans.items():  # Users get one weight for each spot of the whole run.
        weights = np.zeros(len(pool))
        weights[places[name]] = plan.weights
        found[name] = replace(found[name], weights=weights)

    asked = [goal.structure for goal in study.goals]
    shown = [study.prescription.target, *(study.planned or anatomy.regions), *asked, *anatomy.outer]
    optimised = set(planned.with_nominal)
    return Measurements(
        plans=found,
        scenarios=tuple(scenarios),
        optimised=np.array([scenario in optimised for scenario in scenarios]),
        grid=anatomy.grid,
        case_name=case.name,
        ct_image=as_image(case.hu, case.grid),
        structures={name: anatomy.on_grid(name) for name in anatomy.regions},
        shown=[name for name in dict.fromkeys(shown) if name in anatomy.regions],
        outer=anatomy.outer,
        prescriptions_gy=study.prescription.by_structure,
        goals=study.goals,
        beam_labels=[str(beam.in_room(case.position)) for beam in pool.beams],
        weight_scenarios=[planned.scenarios[s] for s in drawn_scenarios(planned)],
        rbe=study.rbe,
        settings=study.record,
        volumes_cc={name: region.volume_cc for name, region in anatomy.regions.items()},
        density_overrides=engine.densities.overrides(case),
        courses=courses_of(study) if SimulatedCourses.is_asked_for(study) else None,
        machine=pool.machine.name,
        references=[agreement for plan in found.values() for agreement in plan.references],
        images=list(image_records(study, pool)),
        n_phases=study.images.n_phases,
        kind=study.kind,
        dose_levels=study.prescription.levels.ceilings,
        fall_mm=study.prescription.levels.fall_mm if study.prescription.levels.parts else 0.0,
    )
