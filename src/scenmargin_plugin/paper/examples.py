"""Solving one example under the paper's conventions."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.geometry import GridStructure, VoxelGrid
from ..model.scenarios import ScenarioSet
from ..objectives.modes import MODES
from ..objectives.modes.geometric import expand
from ..planning.optimiser import Optimiser
from ..runtime.arrays import Floats, Mask
from ..study.opening import open_case

logger = logging.getLogger(__name__)

#: The examples are small, so they are solved far closer to the optimum than a patient is.
_TOLERANCES = {1: 1e-9, 2: 1e-3, 3: 1e-3, 4: 1e-3}


class Solved(NamedTuple):
    """Doses relative to the prescription, indexed [y, x] after the leading axis."""

    beam_doses: Floats
    scenario_doses: Floats
    converged: bool

    @property
    def dose(self) -> Floats:
        return self.scenario_doses[0]


@dataclass(frozen=True)
class Example:
    number: int
    grid: VoxelGrid
    scenarios: ScenarioSet
    structures: dict[str, GridStructure]
    plans: dict[str, Solved]

    def mask(self, name: str) -> Mask:
        """Return the "CTV", "OAR", "PTV" or "PRV", indexed [y, x]."""
        structure = self.structures[{"PTV": "CTV", "PRV": "OAR"}.get(name, name)]
        if name in ("PTV", "PRV"):
            structure = expand(structure, self.scenarios.motions(np.zeros(3)))
        return structure.cube()[0] >= 0.5

    def scenario(self, x_mm: float, y_mm: float) -> int:
        """Return the scenario in which the patient moves most nearly by this much."""
        return int(
            np.linalg.norm(self.scenarios.displacements_mm - (x_mm, y_mm, 0), axis=1).argmin()
        )


def solve_example(number: int) -> Example:
    study = open_case(
        f"example{number}", None, {"solver": {"tolerance": _TOLERANCES[number], "max_iter": 50_000}}
    )
    optimiser = Optimiser(study, 0.0)
    source, scenarios = optimiser.doses.source, study.scenarios
    modes = ["geometric_margin", "scenario_margin", "worst_case", "expected_value"]
    if len(source.beams) > 1:
        modes.insert(2, "beam_specific_margin")

    plans = {}
    for mode in modes:
        logger.info("Example %d: %s", number, mode)
        # The paper applies the other methods to the whole objective, the external term included.
        options = {} if MODES[mode].weights_voxels else {"structures": list(study.case.structures)}
        plan = optimiser.problem(mode, **options).minimise()
        doses = np.array(
            [next(source.doses(plan.weights[None], [s]))[0] for s in scenarios.scenarios]
        )
        doses = doses.reshape(*doses.shape[:2], *source.grid.shape[1:])
        plans[mode] = Solved(doses[0], doses.sum(axis=1), plan.solve["converged"])
    structures = {name: study.anatomy.on_grid(name) for name in study.case.structures}
    return Example(number, source.grid, scenarios, structures, plans)
