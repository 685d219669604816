"""Single-field optimisation: each beam must meet the targets' objectives alone."""

from collections.abc import Sequence

import numpy as np

from .modes.doses import Doses, Summand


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
