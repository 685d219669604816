"""The voxelwise worst case: Pflugfelder, Wilkens and Oelfke, Phys. Med. Biol. 53 (2008) 1689."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...dose.operator import DoseOperator
from ...model.sampling import Sample
from ...model.scenarios import Scenario
from ...runtime.arrays import Indices
from .base import Mode, ModeContext, ObjectiveTerm, weighted_summand
from .doses import Doses, Summand


@dataclass(frozen=True)
class VoxelwiseWorstCase(Mode):
    """``f(min_s d(s))`` for targets and ``f(max_s d(s))`` for the rest, or the inverse."""

    inverse: bool

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        """A voxel is the same piece of tissue in every image."""
        return {s: structure.carried_to(s.image) for s in context.scenarios.scenarios}

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        requests = (self.request(term.structure, context).items() for term in terms)
        rows = (np.stack([operator.rows(*item) for item in request]) for request in requests)
        return list(map(self._term, terms, rows))

    def _term(self, term: ObjectiveTerm, rows: Indices) -> Summand:
        pick = np.argmin if term.structure.is_target != self.inverse else np.argmax
        criterion, columns = term.bound(), np.arange(rows.shape[1])

        def summand(doses: Doses) -> float:
            worst = rows[pick(doses.of(term.quantity).total[rows], axis=0), columns]
            return weighted_summand(term, criterion, worst, term.structure.shares)(doses)

        return summand
