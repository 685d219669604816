"""What turns dose and LET into the indices of a study's structures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dose.let import VariableRbeDose
from ..model.goals.indices import Index
from ..model.sampling import Points
from ..objectives.options import alpha_beta_table
from ..runtime.arrays import Floats
from ..study.anatomy import Anatomy
from ..study.study import Study
from .readings import LEAST_DOSE, StructureReading


class Tissue(NamedTuple):
    #: By structure; under None, that of all the rest.
    alpha_beta_gy: dict[str | None, float]
    fractions: int
    #: The constant RBE, which the doses include.
    rbe: float
    #: The dose from which a point's LET counts, if there is a prescription.
    least_gy: float

    @classmethod
    def of(cls, study: Study) -> "Tissue":
        ratios = alpha_beta_table(study.alpha_beta_gy or {}, study.case.structures)
        least_gy = LEAST_DOSE * (study.prescription.dose_gy or 0)
        return cls(ratios, study.setup.fractions_in_dose, study.rbe, least_gy)

    def reading(
        self, anatomy: Anatomy, points: Points, indices: Sequence[Index]
    ) -> StructureReading:
        if not any(index.reads_let for index in indices):
            return StructureReading(points, indices)
        return StructureReading(points, indices, self.variable_rbe(anatomy, points.positions_mm))

    def variable_rbe(self, anatomy: Anatomy, points_mm: Floats) -> VariableRbeDose:
        """Where structures overlap, the smallest decides."""
        ratios = np.full(len(points_mm), self.alpha_beta_gy[None], np.float32)
        for name in sorted(anatomy.regions, key=lambda name: -anatomy[name].count):
            if name in self.alpha_beta_gy:
                ratios[anatomy[name].contains(points_mm)] = self.alpha_beta_gy[name]
        return VariableRbeDose(ratios, self.fractions, self.rbe)
