"""The whole objective as a function of the spot weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dose.let import WithLet
from ..dose.operator import DoseOperator, DoseRequest, OperatorSource
from ..model.sampling import Sample
from ..model.scenarios import Scenario
from ..runtime.arrays import Floats, Indices, Mask
from .limits import Limit
from .modes import MODES
from .modes.base import Mode, ModeContext, ObjectiveTerm
from .modes.doses import Doses, Summand
from .statements import Statement


@dataclass(frozen=True)
class Formulation:
    """Terms and hard limits, each with the name of its mode."""

    terms: Sequence[tuple[ObjectiveTerm, str]]
    limits: Sequence[tuple[Limit, str]]
    context: ModeContext
    #: True if each beam alone must meet the terms of the targets.
    single_field: bool = False
    #: If given, each spot's least weight. One with NaN there gets no weight.
    floors: Floats | None = None
    #: If given, it finds a better start than equal weights, at little cost. It takes a callback.
    cheap_start: Callable[[Callable[[float], bool]], Floats] | None = None
    #: Terms that stand for goals. Each is a summand by itself.
    goals: Sequence[Statement] = ()

    def uses(self) -> list[tuple[Sample, Mode]]:
        """Return each distinct pair of a structure and a mode."""
        return list(dict.fromkeys((one.structure, mode) for one, mode in self._readers()))

    def request(self) -> DoseRequest:
        """Return the samples whose dose must be known in each scenario."""
        return self._request(self.uses())

    def operator(self, source: OperatorSource) -> DoseOperator:
        """Return one that gives all that the terms and the limits read."""
        dose = source.operator(self.request())
        lets = self._request([(one.structure, m) for one, m in self._readers() if one.quantity])
        return WithLet.of(dose, source.let_operator(lets), lets) if lets else dose

    def objective(self, operator: DoseOperator) -> "ObjectiveFunction":
        groups: dict[tuple[str, bool], list[ObjectiveTerm]] = {}
        for term, mode in self.terms:
            groups.setdefault((mode, self.single_field and term.structure.is_target), []).append(
                term
            )
        summands = []
        for (mode, alone), terms in groups.items():
            mode_summands = MODES[mode].summands(terms, self.context, operator)
            summands += [for_each_beam(mode_summands)] if alone else mode_summands
        summands += self.goal_summands(operator)
        watched = [*(self._rows(*use, operator) for use in self.uses()), operator.let_rows.products]
        return ObjectiveFunction(operator, summands, list(filter(len, watched)))

    def goal_summands(self, operator: DoseOperator) -> list[Summand]:
        summands = []
        for term, mode in self.goals:
            (summand,) = mode.summands([term], self.context, operator)
            is_alone = self.single_field and term.structure.is_target
            summands.append(for_each_beam([summand]) if is_alone else summand)
        return summands

    def limit_rows(self, operator: DoseOperator) -> list[tuple[Limit, Indices]]:
        """Return each limit with the rows in which it must hold."""
        return [
            (limit, self._rows(limit.structure, MODES[mode], operator))
            for limit, mode in self.limits
        ]

    def _readers(self) -> list[tuple[ObjectiveTerm | Limit, Mode]]:
        named: list[tuple[ObjectiveTerm | Limit, str]] = [*self.terms, *self.limits]
        return [*((one, MODES[mode]) for one, mode in named), *self.goals]

    def _request(self, uses: Sequence[tuple[Sample, Mode]]) -> DoseRequest:
        wanted: dict[Scenario, dict[Sample, None]] = {}
        for structure, mode in uses:
            for scenario, sample in mode.request(structure, self.context).items():
                wanted.setdefault(scenario, {})[sample] = None
        return {scenario: list(samples) for scenario, samples in wanted.items()}

    def _rows(self, structure: Sample, mode: Mode, operator: DoseOperator) -> Indices:
        request = mode.request(structure, self.context)
        return np.concatenate([operator.rows(*item) for item in request.items()])


@dataclass(frozen=True)
class ObjectiveFunction:
    """A sum of summands of the dose that one operator gives."""

    operator: DoseOperator
    summands: Sequence[Summand]
    #: The rows of each structure, if its DVH is to tell when the plan has stopped changing.
    structures: Sequence[Indices] = ()

    def of_dose(self, beam_doses: Floats) -> tuple[float, Doses]:
        doses = Doses(beam_doses, self.operator.let_rows)
        return doses.score(self.summands), doses

    def value(self, weights: Floats) -> float:
        return self.of_dose(self.operator.forward(weights))[0]

    def narrowed(self, spots: Mask) -> "ObjectiveFunction":
        return replace(self, operator=self.operator.narrowed(spots))

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        """Return the value of (spots,) weights, and its gradient by them."""
        value, doses = self.of_dose(self.operator.forward(weights))
        return value, self.operator.adjoint(doses.gradient())


def for_each_beam(summands: Sequence[Summand]) -> Summand:
    """Return the mean of some summands over the beams, each as if all n gave that beam's dose."""

    def summand(doses: Doses) -> float:
        n_beams, value = len(doses.beams), 0.0
        dose_gradient, alone = np.empty(doses.beams.shape), np.zeros(doses.beams.shape)
        for beam in range(n_beams):
            alone[beam] = n_beams * doses.beams[beam]
            beam_doses = Doses(alone, doses.let_rows)
            value += beam_doses.score(summands) / n_beams
            dose_gradient[beam], alone[beam] = beam_doses.gradient()[beam], 0
        # What the beams share counts as a gradient of the total, from which spots get their units.
        doses.total_gradient += (shared := dose_gradient.mean(axis=0))
        doses.beam_gradient()[:] += dose_gradient - shared
        return value

    return summand
