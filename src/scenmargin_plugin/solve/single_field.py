"""Single-field optimisation: each beam must meet the targets' objectives alone."""

from collections.abc import Sequence

import numpy as np

from ..modes.doses import Doses, Term


def for_each_beam(terms: Sequence[Term]) -> Term:
    """Return the mean of some terms over the beams, each as if all n gave that beam's dose."""

    def term(doses: Doses) -> float:
        n_beams, value = len(doses.beams), 0.0
        slopes, alone = np.empty(doses.beams.shape), np.zeros(doses.beams.shape)
        for beam in range(n_beams):
            alone[beam] = n_beams * doses.beams[beam]
            beam_doses = Doses(alone, doses.let_rows)
            value += beam_doses.score(terms) / n_beams
            slopes[beam], alone[beam] = beam_doses.slopes()[beam], 0
        # What the beams share counts as a slope of the total, from which spots get their units.
        doses.total_slopes += (shared := slopes.mean(axis=0))
        doses.beam_slopes()[:] += slopes - shared
        return value

    return term
