"""Voxelwise worst-case planning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Indices
from ..dose.operator import DoseOperator
from .base import Aim, Doses, Mode, Setting, Term, scenario_rows, weighted_term


@dataclass(frozen=True)
class VoxelwiseWorstCase(Mode):
    """``f(min_s d(s))`` for targets and ``f(max_s d(s))`` for the rest, or the inverse."""

    inverse: bool

    def terms(self, aims: Sequence[Aim], setting: Setting, operator: DoseOperator) -> list[Term]:
        return [self._term(aim, scenario_rows(aim.structure, setting, operator)) for aim in aims]

    def _term(self, aim: Aim, rows: Indices) -> Term:
        pick = np.argmin if aim.structure.is_target != self.inverse else np.argmax
        criterion, columns = aim.bound(), np.arange(rows.shape[1])

        def term(doses: Doses) -> float:
            worst = rows[pick(doses.total[rows], axis=0), columns]
            return weighted_term(aim, criterion, worst, aim.structure.shares)(doses)

        return term
