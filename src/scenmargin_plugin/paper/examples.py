"""Solving one example under the paper's conventions."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyRadPlan import calc_dose_influence, generate_stf
from pyRadPlan.core import ProgressReporter

from ..model.geometry import GridStructure, VoxelGrid
from ..model.scenarios import ScenarioSet
from ..objectives.modes import MODES
from ..objectives.modes.geometric import expand
from ..runtime.arrays import Floats, Mask
from ..study.opening import open_case
from ..toolkit.anatomy import structure_on
from ..toolkit.problem.robust import minimise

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
    ct, cst = study.case.ct, study.case.cst
    stf = generate_stf(ct, cst, study.pln)
    dij = calc_dose_influence(ct, cst, stf, study.pln)
    modes = ["geometric_margin", "scenario_margin", "worst_case", "expected_value"]
    if len(stf.beams) > 1:
        modes.insert(2, "beam_specific_margin")

    plans = {}
    for mode in modes:
        logger.info("Example %d: %s", number, mode)
        pln = study.toolkit_plan(mode=mode)
        if not MODES[mode].weights_voxels:
            # The paper applies these methods to the whole objective, the external term included.
            pln.prop_opt["structures"] = [voi.name for voi in cst.vois]
        weights, record = minimise(cst, dij, pln, ProgressReporter())
        doses = np.array(
            [next(dij.source.doses(weights[None], [s]))[0] for s in dij.planned.scenarios]
        )
        doses = doses.reshape(*doses.shape[:2], *dij.source.grid.shape[1:])
        plans[mode] = Solved(doses[0], doses.sum(axis=1), record["converged"])
    structures = {voi.name: structure_on(cst, voi, study.route.grid) for voi in cst.vois}
    return Example(number, dij.source.grid, dij.planned, structures, plans)
