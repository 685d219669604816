"""What turns dose and LET into the indices of a study's structures."""

from typing import NamedTuple

import numpy as np

from ..dose.let import VariableRbeDose
from ..evaluation.readings import LetReading
from ..model.sampling import Points
from ..runtime.arrays import Floats
from .anatomy import Anatomy


class Tissue(NamedTuple):
    #: By structure; under None, that of all the rest.
    alpha_beta_gy: dict[str | None, float]
    fractions: int
    #: The constant RBE, which the doses include.
    rbe: float
    #: The dose from which a point's LET counts, if there is a prescription.
    least_gy: float

    def reading(self, anatomy: Anatomy, points: Points) -> LetReading:
        return LetReading(points, self.variable_rbe(anatomy, points.positions_mm))

    def variable_rbe(self, anatomy: Anatomy, points_mm: Floats) -> VariableRbeDose:
        """Where structures overlap, the smallest decides."""
        ratios = np.full(len(points_mm), self.alpha_beta_gy[None], np.float32)
        for name in sorted(anatomy.regions, key=lambda name: -anatomy[name].count):
            if name in self.alpha_beta_gy:
                ratios[anatomy[name].contains(points_mm)] = self.alpha_beta_gy[name]
        return VariableRbeDose(ratios, self.fractions, self.rbe)
