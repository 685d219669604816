"""The whole objective as a function of the spot weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Indices, Mask
from ..core.sampling import Sample
from ..core.scenarios import Scenario
from ..dose.operator import DoseOperator, OperatorSource, Request
from ..dose.with_let import WithLet
from ..modes import MODES
from ..modes.base import Aim, ModeContext
from ..modes.doses import Doses, Term
from .limits import Limit
from .single_field import for_each_beam


@dataclass(frozen=True)
class Formulation:
    """Aims and hard limits, each with the name of its mode."""

    aims: Sequence[tuple[Aim, str]]
    limits: Sequence[tuple[Limit, str]]
    context: ModeContext
    #: True if each beam alone must meet the aims of the targets.
    single_field: bool = False
    #: If given, each spot's least weight. One with NaN there gets no weight.
    floors: Floats | None = None
    #: If given, it finds a better start than equal weights, at little cost. It takes a watcher.
    cheap_start: Callable[[Callable[[float], bool]], Floats] | None = None

    def uses(self) -> list[tuple[Sample, str]]:
        """Return each distinct pair of a structure and a mode."""
        return list(dict.fromkeys((one.structure, mode) for one, mode in self._readers()))

    def request(self) -> Request:
        """Return the samples whose dose must be known in each scenario."""
        return self._request(self.uses())

    def operator(self, source: OperatorSource) -> DoseOperator:
        """Return one that gives all that the aims and the limits read."""
        dose = source.operator(self.request())
        lets = self._request([(one.structure, m) for one, m in self._readers() if one.quantity])
        return WithLet.of(dose, source.let_operator(lets), lets) if lets else dose

    def objective(self, operator: DoseOperator) -> "Objective":
        groups: dict[tuple[str, bool], list[Aim]] = {}
        for aim, mode in self.aims:
            groups.setdefault((mode, self.single_field and aim.structure.is_target), []).append(aim)
        terms = []
        for (mode, alone), aims in groups.items():
            mode_terms = MODES[mode].terms(aims, self.context, operator)
            terms += [for_each_beam(mode_terms)] if alone else mode_terms
        watched = [*(self._rows(*use, operator) for use in self.uses()), operator.let_rows.products]
        return Objective(operator, terms, list(filter(len, watched)))

    def limit_rows(self, operator: DoseOperator) -> list[tuple[Limit, Indices]]:
        """Return each limit with the rows in which it must hold."""
        return [(limit, self._rows(limit.structure, mode, operator)) for limit, mode in self.limits]

    def _readers(self) -> list[tuple[Aim | Limit, str]]:
        return [*self.aims, *self.limits]

    def _request(self, uses: Sequence[tuple[Sample, str]]) -> Request:
        wanted: dict[Scenario, dict[Sample, None]] = {}
        for structure, mode in uses:
            for scenario, sample in MODES[mode].request(structure, self.context).items():
                wanted.setdefault(scenario, {})[sample] = None
        return {scenario: list(samples) for scenario, samples in wanted.items()}

    def _rows(self, structure: Sample, mode: str, operator: DoseOperator) -> Indices:
        request = MODES[mode].request(structure, self.context)
        return np.concatenate([operator.rows(*item) for item in request.items()])


@dataclass(frozen=True)
class Objective:
    """A sum of terms of the dose that one operator gives."""

    operator: DoseOperator
    terms: Sequence[Term]
    #: The rows of each structure, if its DVH is to tell when the plan has stopped changing.
    structures: Sequence[Indices] = ()

    def of_dose(self, beam_doses: Floats) -> tuple[float, Doses]:
        doses = Doses(beam_doses, self.operator.let_rows)
        return doses.score(self.terms), doses

    def value(self, weights: Floats) -> float:
        return self.of_dose(self.operator.forward(weights))[0]

    def narrowed(self, spots: Mask) -> "Objective":
        return replace(self, operator=self.operator.narrowed(spots))

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient."""
        value, doses = self.of_dose(self.operator.forward(weights))
        return value, self.operator.adjoint(doses.slopes())
