"""Beam-specific margins, of Fredriksson and Bokrantz, Phys. Med. Biol. 61 (2016) 2067."""

from collections.abc import Sequence

import numpy as np

from ...dose.operator import DoseOperator
from ...model.sampling import Sample
from ...runtime.arrays import Floats, Indices
from ...runtime.compiled import compiled
from ...text.messages import InputError
from .base import Mode, ModeContext, ObjectiveTerm, scenario_rows, with_shares
from .doses import Doses, Summand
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

    def summands(
        self, terms: Sequence[ObjectiveTerm], context: ModeContext, operator: DoseOperator
    ) -> list[Summand]:
        summands = []
        for structure in dict.fromkeys(term.structure for term in terms):
            weights = [
                with_shares(structure, context, context.once(self.beam_weights, structure, beam))
                for beam in range(operator.n_beams)
            ]
            rows = np.concatenate(scenario_rows(structure, context, operator))
            structure_terms = [term for term in terms if term.structure is structure]
            summands.append(_mixed_summand(structure_terms, rows, np.array(weights)))
        return summands


def _mixed_summand(terms: Sequence[ObjectiveTerm], rows: Indices, beam_weights: Floats) -> Summand:
    structure = terms[0].structure
    criteria = [term.bound(len(rows) // len(structure.shares)) for term in terms]

    def summand(doses: Doses) -> float:
        dose = doses.at(rows)
        weights, value = _mixed(doses.beams, rows, dose, beam_weights), 0.0
        for term, criterion in zip(terms, criteria, strict=True):
            read = doses.of(term.quantity)
            score = criterion.score(
                read.at(rows) if term.quantity else dose, weights, structure.volume
            )
            if score.by_weight is None:
                raise InputError(
                    f"An objective of {structure.name!r} gives no derivative with respect to the "
                    "weights, which margins that differ from beam to beam need."
                )
            value += term.priority * score.value
            read.add_gradient(rows, score.by_dose, term.priority)
            by_weight = term.priority * np.asarray(score.by_weight, float).reshape(rows.shape)
            _add_share_gradient(doses.beam_gradient(), rows, dose, beam_weights, weights, by_weight)
        return value

    return summand


@compiled(nogil=True, error_model="numpy")
def _mixed(beams: Floats, rows: Indices, dose: Floats, beam_weights: Floats) -> Floats:
    weights = np.zeros(len(rows))
    for beam in range(len(beams)):
        for n in range(len(rows)):
            share = beams[beam, np.uint64(rows[n])] / dose[n] if dose[n] > 0 else 1 / len(beams)
            weights[n] += share * beam_weights[beam, n]
    return weights


@compiled(nogil=True, error_model="numpy")
def _add_share_gradient(
    gradient: Floats,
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
            for beam in range(len(gradient)):
                gradient[beam, np.uint64(rows[n])] += pull * (beam_weights[beam, n] - weights[n])
