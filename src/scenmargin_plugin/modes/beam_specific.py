"""Beam-specific scenario-based margins (Fredriksson and Bokrantz)."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.compiled import compiled
from ..core.messages import InputError
from ..core.sampling import Sample
from ..dose.operator import DoseOperator
from .base import Aim, Mode, ModeContext, scenario_rows, with_shares
from .doses import Doses, Term
from .scenario_margin import weights_by_scenario


class BeamSpecificMargin(Mode):
    """Margin weights for each beam, from the motion across it, mixed by its share of the dose.

    Notes
    -----
    ``p_is = sum_b d_i^b(s) / d_i(s) * p_is^b``, with equal shares at zero dose. The shares depend
    on the spot weights, and the gradient includes that.
    """

    weights_voxels = True
    ignores_range = True

    def beam_weights(self, structure: Sample, context: ModeContext, beam: int) -> list[Floats]:
        """Return one beam's weights in each scenario."""
        motions = context.motions.across(context.beam_axes[beam])
        return weights_by_scenario(structure, motions, context.scenarios.images)

    def margin_weights(self, structure: Sample, context: ModeContext) -> Floats:
        """Return the weights where the beams give equal doses."""
        beams = range(len(context.beam_axes))
        return np.mean([self.beam_weights(structure, context, beam) for beam in beams], axis=0)

    def terms(
        self, aims: Sequence[Aim], context: ModeContext, operator: DoseOperator
    ) -> list[Term]:
        terms = []
        for structure in dict.fromkeys(aim.structure for aim in aims):
            weights = [
                with_shares(structure, context, context.once(self.beam_weights, structure, beam))
                for beam in range(operator.n_beams)
            ]
            rows = np.concatenate(scenario_rows(structure, context, operator))
            structure_aims = [aim for aim in aims if aim.structure is structure]
            terms.append(_mixed_term(structure_aims, rows, np.array(weights)))
        return terms


def _mixed_term(aims: Sequence[Aim], rows: Indices, beam_weights: Floats) -> Term:
    structure = aims[0].structure
    criteria = [aim.bound(len(rows) // len(structure.shares)) for aim in aims]

    def term(doses: Doses) -> float:
        dose = doses.at(rows)
        weights, value = _mixed(doses.beams, rows, dose, beam_weights), 0.0
        for aim, criterion in zip(aims, criteria, strict=True):
            read = doses.of(aim.quantity)
            score = criterion.score(
                read.at(rows) if aim.quantity else dose, weights, structure.volume
            )
            if score.by_weight is None:
                raise InputError(
                    f"An objective of {structure.name!r} gives no derivative with respect to the "
                    "weights, which margins that differ from beam to beam need."
                )
            value += aim.priority * score.value
            read.add_slopes(rows, score.by_dose, aim.priority)
            by_weight = aim.priority * np.asarray(score.by_weight, float).reshape(rows.shape)
            _add_share_slopes(doses.beam_slopes(), rows, dose, beam_weights, weights, by_weight)
        return value

    return term


@compiled(nogil=True, error_model="numpy")
def _mixed(beams: Floats, rows: Indices, dose: Floats, beam_weights: Floats) -> Floats:
    weights = np.zeros(len(rows))
    for beam in range(len(beams)):
        for n in range(len(rows)):
            share = beams[beam, np.uint64(rows[n])] / dose[n] if dose[n] > 0 else 1 / len(beams)
            weights[n] += share * beam_weights[beam, n]
    return weights


@compiled(nogil=True, error_model="numpy")
def _add_share_slopes(
    slopes: Floats,
    rows: Indices,
    dose: Floats,
    beam_weights: Floats,
    weights: Floats,
    by_weight: Floats,
) -> None:
    """More dose from a beam draws a voxel's weight toward that beam's own."""
    for n in range(len(rows)):
        if dose[n] > 0 and by_weight[n] != 0:
            pull = by_weight[n] / dose[n]
            for beam in range(len(slopes)):
                slopes[beam, np.uint64(rows[n])] += pull * (beam_weights[beam, n] - weights[n])
