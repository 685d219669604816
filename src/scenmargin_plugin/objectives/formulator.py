"""From a case's objectives to the terms and the limits of a `Formulation`."""

from collections.abc import Iterable, Sequence
from functools import partial

from ..dose.engine import SpotDoses
from ..model.case import Case
from ..model.objective import ACROSS_SCENARIOS, UNWEIGHTED_DOSE, Objective
from ..model.sampling import PLANNING, Sample, Sampling
from ..model.scenarios import ScenarioSet
from ..runtime.progress import Progress
from ..text.messages import InputError
from .criteria.base import Criterion, OfScaledDose
from .formulation import Formulation
from .limits import Limit
from .modes import MODES
from .modes.base import ModeContext, ObjectiveTerm
from .samples import Samples
from .setup import PlanSetup
from .translation import criterion_of, quantity_of

#: The modes that compare one voxel's doses in all scenarios, and need its way through the phases.
_VOXEL_BY_VOXEL = ("voxelwise", ACROSS_SCENARIOS)


class Formulator:
    """Formulates a case's objectives, and others that differ from them only in their numbers."""

    def __init__(
        self, case: Case, setup: PlanSetup, doses: SpotDoses, phases: Sequence[Case] = ()
    ) -> None:
        """`phases` are those of `Samples`."""
        self.case = case
        self.setup = setup
        self._has_phases = bool(phases)
        scenarios, options = doses.scenarios.possible(), setup.options
        self.samples = Samples(case, setup, scenarios.longest_shift_mm, phases)
        self.context = ModeContext.of(
            scenarios, doses.source, options.maximum, options.extra_margin_mm
        )

    def formulate(
        self, objectives: Iterable[Objective] | None = None, sampling: Sampling = PLANNING
    ) -> Formulation:
        case = self.case if objectives is None else self.case.with_objectives(objectives)
        terms, limits = [], []
        for objective, mode in self.setup.options.with_modes(case):
            check_has_errors(mode, self.context.scenarios)
            if objective.is_constraint:
                limits.append((self._limit(objective), mode))
            else:
                terms.append((self._term(objective, mode, sampling), mode))
        return Formulation(terms, limits, self.context, self.setup.options.single_field)

    def _limit(self, objective: Objective) -> Limit:
        return Limit(
            self.samples.for_limit(objective.structure),
            objective.parameters["dose_gy"] / self._factor(objective),
            objective.is_minimum,
            quantity_of(objective, self.case, self.setup),
        )

    def _term(self, objective: Objective, mode: str, sampling: Sampling) -> ObjectiveTerm:
        quantity = quantity_of(objective, self.case, self.setup)
        criterion = _criterion(objective, mode, self.case, self.setup, self.samples)
        if self._has_phases and (criterion.is_local or mode.startswith(_VOXEL_BY_VOXEL)):
            raise InputError(
                f"The {objective} must follow each voxel from phase to phase, which the toolkit's "
                "dij cannot."
            )
        if criterion.needs_voxels:
            sample: Sample = self.samples.voxels(objective.structure)
        else:
            sample = self.samples.for_objective(objective.structure, sampling)
        if self._factor(objective) != 1:
            criterion = OfScaledDose(criterion, self._factor(objective))
        return ObjectiveTerm(sample, criterion, objective.priority, quantity)

    def _factor(self, objective: Objective) -> float:
        """Return what turns the dose, which has the constant RBE, into the one that it reads."""
        return 1 / self.setup.rbe if objective.quantity == UNWEIGHTED_DOSE else 1.0


def check_has_errors(mode: str, scenarios: ScenarioSet) -> None:
    if mode != "nominal" and not scenarios.has_errors:
        raise InputError(
            f"The mode {mode!r} needs error scenarios, but there is only the nominal one. Give a "
            'setup or range error; in a script, add the line pln.scenarios = "wcScen" before '
            "calc_dose_influence."
        )


def check_objectives(case: Case, setup: PlanSetup) -> None:
    """Find the faults of a plan's objectives before any long work."""
    samples = Samples(case, setup)
    for objective, mode in setup.options.with_modes(case):
        samples.check(objective.structure)
        quantity_of(objective, case, setup)
        if not objective.is_constraint:
            _criterion(objective, mode, case, setup, samples)


def _criterion(
    objective: Objective, mode: str, case: Case, setup: PlanSetup, samples: Samples
) -> Criterion:
    criterion = criterion_of(objective, partial(samples.voxels, objective.structure))
    if case.further.images and criterion.needs_voxels and mode != "nominal":
        raise InputError(f"The {objective} is tied to voxels, so it cannot follow images.")
    weighted = MODES[mode].weights_voxels
    if not criterion.takes_weights and (weighted or setup.options.partial_volumes):
        need = f"the mode {mode!r}" if weighted else "partial_volumes"
        raise InputError(
            f"The {objective} takes no voxel weights, which {need} needs. Give its class a method "
            "compute_weighted(dose, weights, volume); see docs/objectives.md."
        )
    return criterion


def load_doses(case: Case, setup: PlanSetup, doses: SpotDoses, progress: Progress) -> None:
    """Have a source calculate the rows that a plan needs, if it keeps any, and has not yet."""
    if doses.engine.reads_any_point:
        check_objectives(case, setup)
    else:
        doses.source.load(Formulator(case, setup, doses).formulate().request(), progress)
