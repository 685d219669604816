"""From a structure set and a plan's options to aims and limits."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from pyRadPlan import Plan, StructureSet

from ...dose.let import DoseTimesLet, LetExcess, LetQuantity, VariableRbeDose
from ...dose.operator import DoseSource
from ...model.images import FurtherImages
from ...model.sampling import PLANNING, SKETCH, Sampling
from ...model.scenarios import ScenarioSet
from ...objectives.criteria.base import Criterion, OfScaledDose
from ...objectives.modes import ACROSS_SCENARIOS, MODES
from ...objectives.modes.base import ModeContext, ObjectiveTerm
from ...objectives.modes.maximum import gentle_maximum
from ...objectives.modes.worst_case import WorstCase
from ...runtime.arrays import Floats
from ...solver.driver import Solution, solve
from ...solver.floors import Solver
from ...solver.hot_spots import HotSpotCeiling, solve_without_hot_spots
from ...solver.lbfgs import Callback, ScaledLbfgs
from ...solver.limits import Limit
from ...solver.objective import Formulation
from ...solver.smallest_spot import with_floors
from ...text.messages import InputError, match_name, notify
from ..anatomy import outer_contours
from ..engines.dij import ScenarioDij
from ..engines.route import BEAM_TABLES, POINTS, Route
from ..images import in_phase
from ..machines.plans import machine_of
from ..objectives.classes import DoseConstraint, LetDeviation, objectives_of
from ..objectives.quantities import (
    DOSE,
    DOSE_TIMES_LET,
    VARIABLE_RBE,
    alpha_beta_table,
    check_has_let,
    constant_model,
    constant_rbe,
    reads_let,
)
from ..objectives.robustness import mode_of, with_mode
from ..objectives.translate import criterion_for, target_doses
from .options import RobustOptions
from .samples import Samples
from .solvers import solver_for

#: With fewer doses to read than this, an iteration's time goes into the tables, not the points.
_SKETCHED_ABOVE = 500_000

#: More iterations would shape the dose between the sketch's few points, and have to be undone.
_SKETCHING = ScaledLbfgs(0, 25)

#: The modes that compare one voxel's doses in all scenarios, and need its way through the phases.
_VOXEL_BY_VOXEL = ("voxelwise", ACROSS_SCENARIOS)


def has_objectives(cst: StructureSet) -> bool:
    return any(objectives_of(voi) for voi in cst.vois)


class Formulator:
    """Formulates a structure set, and copies of it in which the objectives have other numbers.

    Its weights give the dose that the objectives name: times the constant RBE, and for as many
    fractions as the plan's ``dose_convention`` says.
    """

    def __init__(self, cst: StructureSet, dij: ScenarioDij, pln: Plan) -> None:
        self.options, self.source, self._route = RobustOptions.of(pln), dij.source, dij.route
        self._cst, self._pln, self.rbe = in_phase(cst), pln, constant_rbe(pln)
        self._least = dij.least_weights * pln.result_dose_factor * self.rbe
        scenarios = dij.planned.possible()
        # Images that are not those of a series are the phases of a dij of the toolkit's.
        self._n_phases = 0 if dij.series.images else int(scenarios.images.max())
        phases = [in_phase(cst, n) for n in range(1, self._n_phases + 1)]
        self.samples = Samples(
            self._cst, dij.route, self.options, scenarios.longest_shift_mm, dij.series, None, phases
        )
        self.context = ModeContext.of(
            scenarios, self.source, self.options.maximum, self.options.extra_margin_mm
        )

    def reading(self, source: DoseSource) -> "Formulator":
        """Return one with the same points and weights, that takes its doses from another source."""
        other = copy.copy(self)
        other.source, other.guard = source, self.guard
        return other

    def formulate(self, cst: StructureSet | None = None) -> Formulation:
        """Collect the objectives, and check that the `dij` can serve them."""
        formulation = self._formulate(cst, PLANNING)
        has_maximum = any(isinstance(MODES[mode], WorstCase) for _, mode in formulation.terms)
        is_sharp = has_maximum and self.options.max_approximation != "pnorm"
        if is_sharp and isinstance(solver_for(self.options), ScaledLbfgs):
            return replace(formulation, cheap_start=partial(self._smoothed, formulation))
        if not self._pays_to_sketch(formulation):
            return formulation
        return replace(formulation, cheap_start=partial(self._sketched, cst))

    def sketch(self, cst: StructureSet | None = None) -> Formulation:
        """Do the same on a fifth of the points."""
        return self._formulate(cst, SKETCH)

    def _pays_to_sketch(self, formulation: Formulation) -> bool:
        solver = solver_for(self.options)
        if not (
            isinstance(solver, ScaledLbfgs)
            and solver.dose_change
            and self._route.sampling is POINTS
        ):
            return False
        read = (MODES[m].reads_scenarios * len(s.shares) for s, m in formulation.uses())
        return sum(read) * len(self.context.scenarios) > _SKETCHED_ABOVE

    def _smoothed(self, formulation: Formulation, watch: Callback) -> Floats:
        """Return the optimum under a smooth maximum. From afar, a solver crawls along the kinks."""
        smooth = replace(formulation, context=replace(self.context, maximum=gentle_maximum))
        return solve(smooth, smooth.operator(self.source), solver_for(self.options), watch).weights

    def _sketched(self, cst: StructureSet | None, watch: Callback) -> Floats:
        """Return the weights after a few iterations on the sketch, which are too few to watch."""
        sketch = self.sketch(cst)
        operator = sketch.operator(self.source)
        return solve(sketch, operator, _SKETCHING, lambda _: True).weights

    def _formulate(self, cst: StructureSet | None, sampling: Sampling) -> Formulation:
        samples, aims, limits = self.samples.at_sampling(sampling), [], []
        cst = cst or self._cst
        physical_share = 1 / self.rbe if stays_physical(cst, self._pln) else 1.0
        for voi, objective, mode in objectives_with_modes(cst, self.options):
            check_has_errors(mode, self.context.scenarios)
            quantity = self._quantity(voi, objective)
            is_physical = objective.quantity == DOSE and quantity is None
            factor = physical_share if is_physical else 1.0
            if isinstance(objective, DoseConstraint):
                held = objective.dose_gy / factor, objective.is_minimum, quantity
                limits.append((Limit(samples.for_limit(voi), *held), mode))
                continue
            criterion = _criterion(samples, voi, objective, mode, self._route, self.options)
            if self._n_phases and (criterion.is_local or mode.startswith(_VOXEL_BY_VOXEL)):
                raise InputError(
                    f"{_subject(voi, objective)} must follow each voxel from phase to phase, which "
                    "the toolkit's dij cannot."
                )
            sample = samples.for_aim(voi, criterion.needs_voxels)
            if factor != 1:
                criterion = OfScaledDose(criterion, factor)
            aims.append((ObjectiveTerm(sample, criterion, objective.priority, quantity), mode))
        return Formulation(aims, limits, self.context, self.options.single_field)

    def _quantity(self, voi: Any, objective: Any) -> LetQuantity | None:
        if not _reads_let(objective, options := self.options):
            if objective.quantity == VARIABLE_RBE and not constant_model(self._pln):
                raise InputError(
                    f"{_subject(voi, objective)} asks for the quantity {VARIABLE_RBE!r}, but the "
                    "plan has no RBE. Give it a constant one, or alpha_beta_gy for McNamara's."
                )
            return None
        _check_quantity(voi, objective, self._route, options)
        check_has_let(machine_of(self._pln), objective.quantity == VARIABLE_RBE)
        if isinstance(objective, LetDeviation):
            return LetExcess(objective.let_ref)
        if objective.quantity == DOSE_TIMES_LET:
            return DoseTimesLet(self.rbe)
        ratios = alpha_beta_table(options.alpha_beta_gy or {}, (v.name for v in self._cst.vois))
        ratio = ratios.get(voi.name, ratios[None])
        return VariableRbeDose(ratio, self._pln.result_dose_factor, self.rbe)

    @cached_property
    def guard(self) -> HotSpotCeiling | None:
        """What keeps hot spots down, if the options ask for that and the `dij` can do it."""
        if not self.options.limit_hot_spots:
            return None
        if self._route.calculation is not BEAM_TABLES:
            notify("limit_hot_spots needs beam tables, which this engine lacks; it is off.")
            return None
        if not (doses := list(filter(None, target_doses(self._cst).values()))):
            raise InputError(
                "limit_hot_spots needs a target with an objective that names its dose."
            )
        patient, vois = self.samples.patient(), {voi.name: voi for voi in self._cst.vois}
        levels = np.ones(len(patient.shares), np.float32)
        for name, dose_gy in sorted(self.options.hot_spot_levels_gy.items(), key=itemgetter(1)):
            region = self.samples.region(vois[match_name(name, vois, "structure")])
            levels[region.contains(patient.positions_mm)] = dose_gy / max(doses)
        return HotSpotCeiling(patient, max(doses), levels, self.samples.targets.volume_cc)

    def solve(
        self, formulation: Formulation, solver: Solver, watch: Callback, start: Floats | None = None
    ) -> Solution:
        if self._least.any():
            operator = formulation.operator(self.source)
            formulation, start = with_floors(formulation, operator, self._least, watch, start)
        if self.guard:
            return solve_without_hot_spots(
                formulation, self.source, self.guard, solver, watch, start
            )
        return solve(formulation, formulation.operator(self.source), solver, watch, start)


def check_has_errors(mode: str, scenarios: ScenarioSet) -> None:
    if mode != "nominal" and not scenarios.has_errors:
        raise InputError(
            f"The mode {mode!r} needs error scenarios, but there is only the nominal one. Give a "
            'setup or range error; in a script, add the line pln.scenarios = "wcScen" before '
            "calc_dose_influence."
        )


def check_objectives(cst: StructureSet, route: Route, options: RobustOptions) -> None:
    """Find the faults of a plan's objectives before any long work."""
    samples = Samples(cst, route, options, 0, options.images or FurtherImages())
    for voi, objective, mode in objectives_with_modes(cst, options):
        samples.check(voi)
        _check_quantity(voi, objective, route, options)
        if not isinstance(objective, DoseConstraint):
            _criterion(samples, voi, objective, mode, route, options)


def objectives_with_modes(
    cst: StructureSet, options: RobustOptions
) -> Iterator[tuple[Any, Any, str]]:
    """Yield each objective with its structure and its mode: its own, or else the plan's."""
    if not has_objectives(cst):
        raise InputError("No structure has an objective, so there is nothing to optimise.")
    robust = _robust_names(cst, options)
    for voi in cst.vois:
        usual_mode = options.mode if voi.name in robust else "nominal"
        for objective in objectives_of(voi):
            yield voi, objective, mode_of(objective) or usual_mode


def with_modes_spelt_out(cst: StructureSet, options: RobustOptions) -> StructureSet:
    """Return a copy in which each objective that takes the plan's mode has it as its robustness."""
    objectives: dict[str, list[Any]] = {voi.name: [] for voi in cst.vois}
    for voi, objective, mode in objectives_with_modes(cst, options):
        takes_it = mode_of(objective) is None and mode != "nominal"
        objectives[voi.name].append(with_mode(objective, mode) if takes_it else objective)
    vois = [voi.model_copy(update={"objectives": objectives[voi.name]}) for voi in cst.vois]
    return cst.model_copy(update={"vois": vois})


def stays_physical(cst: StructureSet, pln: Plan) -> bool:
    """Say if objectives on the physical dose read that, and not the RBE-weighted dose.

    As in the toolkit, they do beside an objective that asks for the constant RBE by name.
    """
    named = any(o.quantity == VARIABLE_RBE for voi in cst.vois for o in objectives_of(voi))
    is_constant = pln.prop_opt.get("alpha_beta_gy") is None
    return (named and is_constant) or not pln.prop_opt.get("convert_dose_objectives", True)


def _reads_let(objective: Any, options: RobustOptions) -> bool:
    is_constant = objective.quantity == VARIABLE_RBE and options.alpha_beta_gy is None
    return reads_let(objective) and not is_constant


def _subject(voi: Any, objective: Any) -> str:
    return f"The objective {objective.name!r} of {voi.name!r}"


def _check_quantity(voi: Any, objective: Any, route: Route, options: RobustOptions) -> None:
    asks = f"{_subject(voi, objective)} asks for the quantity {objective.quantity!r}"
    if isinstance(objective, LetDeviation) and objective.quantity != DOSE:
        raise InputError(f"{asks}, but has its own. Leave the quantity out.")
    if objective.quantity not in (DOSE, DOSE_TIMES_LET, VARIABLE_RBE):
        raise InputError(
            f"{asks}. The robust problem takes {DOSE!r}, {DOSE_TIMES_LET!r} and {VARIABLE_RBE!r}; "
            "for the LET itself, there is the objective 'LET Deviation'."
        )
    if _reads_let(objective, options) and not (
        route.calculation is BEAM_TABLES or route.stores_let
    ):
        raise InputError(
            f"{_subject(voi, objective)} reads the LET, which needs beam tables, or a dij of the "
            "toolkit's with calc_let."
        )


def _criterion(
    samples: Samples, voi: Any, objective: Any, mode: str, route: Route, options: RobustOptions
) -> Criterion:
    criterion = criterion_for(objective, voi.name, partial(samples.for_aim, voi, True), route.grid)
    if samples.has_images and criterion.needs_voxels and mode != "nominal":
        raise InputError(
            f"{_subject(voi, objective)} is tied to voxels, so it cannot follow images."
        )
    if not criterion.takes_weights and (MODES[mode].weights_voxels or options.partial_volumes):
        need = f"the mode {mode!r}" if MODES[mode].weights_voxels else "partial_volumes"
        raise InputError(
            f"{_subject(voi, objective)} takes no voxel weights, which {need} needs. Give its "
            "class a method compute_weighted(dose, weights, volume); see docs/objectives.md."
        )
    return criterion


def _robust_names(cst: StructureSet, options: RobustOptions) -> set[str]:
    names = [voi.name for voi in cst.vois]
    if options.structures is None:
        return set(names) - {voi.name for voi in outer_contours(cst)}
    chosen = {match_name(name, names, "structure") for name in options.structures}
    if idle := chosen - {voi.name for voi in cst.vois if objectives_of(voi)}:
        raise InputError(f"The structure {min(idle)!r} is to be robust, but has no objective.")
    return chosen
