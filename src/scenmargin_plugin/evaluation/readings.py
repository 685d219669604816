"""From the doses at a structure's points to its indices: of the dose, the LET or a variable RBE."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dose.let import VariableRbeDose
from ..model.goals.indices import LET_UNIT, Dvh, Index
from ..model.sampling import Points
from ..objectives.setup import alpha_beta_table
from ..runtime.arrays import Floats
from ..study.anatomy import Anatomy
from ..study.study import Study

#: A faint dose can have any LET, so the map and the highest LET take only points with this share
#: of the prescription.
LEAST_DOSE = 0.1

#: What every structure gets, by label.
LET_INDICES = {"LETd mean": Index("mean", 0, "let"), "LETd 2%": Index("D", 2, "let")}
VARIABLE_RBE_INDICES = {
    "variable RBE D98": Index("D", 98, "variable_rbe"),
    "variable RBE D2": Index("D", 2, "variable_rbe"),
    "variable RBE mean": Index("mean", 0, "variable_rbe"),
}


def unit_of(label: str) -> str:
    return LET_UNIT if label.startswith("LETd") else "Gy(RBE)"


def averaged_let(dose: Floats, product: Floats) -> Floats:
    return np.divide(product, dose, out=np.zeros_like(dose), where=dose > 0)


class StructureReading(NamedTuple):
    """Some indices of one structure, and the points that they are read at."""

    points: Points
    indices: Sequence[Index]
    #: The alpha over beta at each point, if an index reads the LET.
    variable_rbe: VariableRbeDose | None = None

    def dvh(self, values: Floats, variance: Floats | None = None) -> Dvh:
        return Dvh.of(values, self.points.n_close, self.points.volume_cc, variance)

    def values(
        self,
        dose: Floats,
        product: Floats | None = None,
        least_gy: float = 0.0,
        variance: Floats | None = None,
    ) -> list[float]:
        """Return the indices for the dose in Gy at each point, and its `product` with the LET.

        `least_gy` is the dose from which a point's LET counts, and `variance` that of each dose.
        """
        if product is None or self.variable_rbe is None:
            dvh = self.dvh(dose, variance)
            return [index.of(dvh) for index in self.indices]
        if any(index.quantity == "variable_rbe" for index in self.indices):
            weighted = self.variable_rbe.of(dose, product).values
            dvh = self.dvh(weighted.astype(np.float32, copy=False), variance)
        return [
            self._let(index, dose, product, least_gy) if index.quantity == "let" else index.of(dvh)
            for index in self.indices
        ]

    def _let(self, index: Index, dose: Floats, product: Floats, least_gy: float) -> float:
        points = self.points
        if index.kind == "mean":
            return float(points.weights @ product / (points.weights @ dose or 1))
        counted = dose >= least_gy
        if not counted.any():
            return 0.0
        let = averaged_let(dose[counted], product[counted])
        return index.of(Dvh.of(let, int(counted[: points.n_close].sum()), points.volume_cc))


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
