"""Voxelwise worst-case planning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Indices
from ..core.sampling import Sample
from ..core.scenarios import Scenario
from ..dose.operator import DoseOperator
from .base import Aim, Mode, ModeContext, weighted_term
from .doses import Doses, Term


@dataclass(frozen=True)
class VoxelwiseWorstCase(Mode):
    """``f(min_s d(s))`` for targets and ``f(max_s d(s))`` for the rest, or the inverse."""

    inverse: bool

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        """A voxel is the same piece of tissue in every image."""
        return {s: structure.carried_to(s.image) for s in context.scenarios.scenarios}

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        requests = (self.request(aim.structure, context).items() for aim in aims)
        rows = (np.stack([operator.rows(*item) for item in request]) for request in requests)
        return list(map(self._term, aims, rows))

    def _term(self, aim: Aim, rows: Indices) -> Term:
        pick = np.argmin if aim.structure.is_target != self.inverse else np.argmax
        criterion, columns = aim.bound(), np.arange(rows.shape[1])

        def term(doses: Doses) -> float:
            worst = rows[pick(doses.of(aim.quantity).total[rows], axis=0), columns]
            return weighted_term(aim, criterion, worst, aim.structure.shares)(doses)

        return term
