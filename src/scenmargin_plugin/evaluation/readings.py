"""Indices of the dose-averaged LET, and of the dose that a variable RBE makes of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..dose.let import VariableRbeDose
from ..dose.operator import Progress
from ..dose.probe import Probe
from ..model.goals.indices import LET_UNIT, Dvh, Index
from ..model.sampling import Points
from ..model.scenarios import Scenario
from ..runtime.arrays import Floats
from ..runtime.parallel import map_scenarios
from .sweep import batches_of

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


class LetReading(NamedTuple):
    """One structure's points, with the alpha over beta of each."""

    points: Points
    variable: VariableRbeDose

    def values(
        self, indices: Sequence[Index], dose: Floats, product: Floats, least_gy: float
    ) -> list[float]:
        """`least_gy` is the dose from which a point's LET counts."""
        points = self.points
        if any(index.quantity == "variable_rbe" for index in indices):
            weighted = self.variable.of(dose, product).values.astype(np.float32, copy=False)
            variable = Dvh.of(weighted, points.n_close, points.volume_cc)

        def value(index: Index) -> float:
            if index.quantity == "variable_rbe":
                return index.of(variable)
            if index.kind == "mean":
                return float(points.weights @ product / (points.weights @ dose or 1))
            if not (counted := dose >= least_gy).any():
                return 0.0
            let = averaged_let(dose[counted], product[counted])
            return index.of(Dvh.of(let, int(counted[: points.n_close].sum()), points.volume_cc))

        return list(map(value, indices))


@dataclass(frozen=True)
class LetSweep:
    """Reads the points of some structures, which may be followed by further ones."""

    dose: Probe
    dose_times_let: Probe
    structures: Sequence[tuple[LetReading, Sequence[Index]]]

    def indices(
        self, weights: Floats, least_gy: Floats, scenarios: Sequence[Scenario], progress: Progress
    ) -> Floats:
        """Return each index of each structure in turn, of shape (indices, plans, scenarios)."""
        rows: dict[tuple[int, Scenario], list[float]] = {}
        for read in map_scenarios(partial(self._rows, weights, least_gy), batches_of(scenarios)):
            rows |= read
            progress(len(rows) // len(weights), len(set(scenarios)))
        table = [[rows[plan, scenario] for scenario in scenarios] for plan in range(len(weights))]
        return np.moveaxis(np.array(table), 2, 0)

    def read(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats, Floats]]:
        """Yield what `Probe.doses` does, and then the dose times its LET."""
        both = (probe.doses(weights, scenarios) for probe in (self.dose, self.dose_times_let))
        return ((*first, product) for first, (*_, product) in zip(*both, strict=True))

    def _rows(
        self, weights: Floats, least_gy: Floats, scenarios: Sequence[Scenario]
    ) -> dict[tuple[int, Scenario], list[float]]:
        stops = np.cumsum([0, *(len(one.points.positions_mm) for one, _ in self.structures)])
        spans = list(map(slice, stops, stops[1:]))
        return {
            (plan, scenario): [
                value
                for (reading, indices), span in zip(self.structures, spans, strict=True)
                for value in reading.values(indices, dose[span], product[span], least_gy[plan])
            ]
            for plan, scenario, dose, product in self.read(weights, scenarios)
        }
