"""From a structure set and a plan's options to aims and limits on the dose grid."""

from typing import Any

from pyRadPlan import StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dij import Dij

from ...core.geometry import Structure
from ...core.messages import InputError, match_name
from ...core.scenarios import ScenarioSet
from ...dose.operator import DoseSource
from ...modes import MODES
from ...modes.base import Aim, Setting
from ...solve.limits import Limit
from ...solve.objective import Formulation
from ..anatomy import outer_contours, structure_on
from ..engines.dij import ScenarioDij
from ..engines.stock_source import NominalSource
from ..objectives.classes import DoseConstraint, objectives_of, unwrap
from ..objectives.translate import criterion_for
from .options import RobustOptions, check_quantity


def has_objectives(cst: StructureSet) -> bool:
    return any(objectives_of(voi) for voi in cst.vois)


def source_of(dij: Dij) -> DoseSource:
    return dij.source if isinstance(dij, ScenarioDij) else NominalSource(dij)


def formulate(
    cst: StructureSet, dij: Dij, scenarios: ScenarioSet, options: RobustOptions
) -> Formulation:
    """Collect the objectives, and check that the `dij` can serve them."""
    aims, limits = collect(cst, dij.dose_grid, options)
    source = source_of(dij)
    formulation = Formulation(
        aims, limits, Setting(scenarios, source.beam_axes, source.depths, options.exponent)
    )
    if robust := [mode for _, mode in formulation.uses() if mode != "nominal"]:
        _check_scenarios(robust[0], dij, scenarios)
    return formulation


def check_has_errors(mode: str, scenarios: ScenarioSet) -> None:
    if mode != "nominal" and len(set(scenarios.scenarios)) == 1:
        raise InputError(
            f"The mode {mode!r} needs error scenarios, but the plan has only the nominal one. Give "
            "it a setup or range error, such as SetupScenarios(radius_mm=5)."
        )


def _check_scenarios(mode: str, dij: Dij, scenarios: ScenarioSet) -> None:
    check_has_errors(mode, scenarios)
    advice = "Run calc_dose_influence again, with the plan that make_robust returns."
    if not isinstance(dij, ScenarioDij) or len(dij.scenarios) == 1:
        raise InputError(
            f"The mode {mode!r} needs scenario doses, but the dij is nominal only. {advice}"
        )
    if dij.scenarios.scenarios != scenarios.scenarios:
        raise InputError(
            f"The dij was calculated for other scenarios ({len(dij.scenarios)}) than the plan's "
            f"({len(scenarios)}). {advice}"
        )


def collect(
    cst: StructureSet, grid: Grid, options: RobustOptions
) -> tuple[list[tuple[Aim, str]], list[tuple[Limit, str]]]:
    """Return the aims and the limits, each with its mode. This needs no dose."""
    if not has_objectives(cst):
        raise InputError("No structure has an objective, so there is nothing to optimise.")
    robust = _robust_names(cst, options)
    aims, limits = [], []
    for voi in cst.vois:
        if not (objectives := objectives_of(voi)):
            continue
        structure = _structure(cst, voi, grid, options)
        for objective, priority, own_mode in map(unwrap, objectives):
            mode = own_mode or (options.mode if voi.name in robust else "nominal")
            subject = f"The objective {objective.name!r} of {voi.name!r}"
            check_quantity(objective.quantity, subject)
            if isinstance(objective, DoseConstraint):
                limits.append((Limit(structure, objective.dose_gy, objective.is_minimum), mode))
                continue
            criterion = criterion_for(objective, structure, grid)
            if not criterion.takes_weights and (
                MODES[mode].weights_voxels or options.partial_volumes
            ):
                need = f"the mode {mode!r}" if MODES[mode].weights_voxels else "partial_volumes"
                raise InputError(
                    f"{subject} takes no voxel weights, which {need} needs. Give its class a "
                    "method compute_weighted(dose, weights, volume); see docs/objectives.md."
                )
            aims.append((Aim(structure, criterion, priority), mode))
    return aims, limits


def _robust_names(cst: StructureSet, options: RobustOptions) -> set[str]:
    names = [voi.name for voi in cst.vois]
    if options.structures is None:
        return set(names) - {voi.name for voi in outer_contours(cst)}
    chosen = {match_name(name, names, "structure") for name in options.structures}
    if idle := chosen - {voi.name for voi in cst.vois if objectives_of(voi)}:
        raise InputError(f"The structure {min(idle)!r} is to be robust, but has no objective.")
    return chosen


def _structure(cst: StructureSet, voi: Any, grid: Grid, options: RobustOptions) -> Structure:
    structure = structure_on(cst, voi, grid, options.apply_overlap, options.partial_volumes)
    if len(structure.voxels):
        return structure
    if len(structure_on(cst, voi, grid, False, options.partial_volumes).voxels):
        raise InputError(
            f"Structure {voi.name!r} has no voxel left on the dose grid: structures of higher "
            "overlap priority cover it. Change the priorities, or set apply_overlap to false."
        )
    raise InputError(
        f"Structure {voi.name!r} has no voxel on the {max(structure.grid.spacing_mm):g} mm dose "
        "grid; use a finer grid."
    )
