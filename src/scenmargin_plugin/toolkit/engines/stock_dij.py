"""A `Dij` that one of the toolkit's own engines has made, as a dose source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyRadPlan import Plan
from pyRadPlan.dij import Dij
from pyRadPlan.scenarios import NominalScenarioModel
from scipy import sparse

from ...dose.engine import DoseEngine, SpotDoses
from ...dose.operator import DoseOperator, DoseRequest, DoseSource
from ...dose.stored.source import ENTRY_BYTES, StoredSource, Voxels
from ...model.case import Case
from ...model.scenarios import ZERO, Scenario, Vector
from ...physics.beams.tracing import depth_cube
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...text.messages import InputError, notify
from ..grids import voxel_grid
from ..scenarios.sets import scenario_set
from ..setup import densities_from


def adopted(dij: Dij, phases: Sequence[Case], spots: Spots, pln: Plan) -> SpotDoses:
    """Return a view of the matrices, which copies only the rows that objectives read."""
    if dij.scenarios is None and dij.num_of_scenarios > 1:
        raise InputError("The dij does not say what its scenarios are. Use dij.attach_scenarios.")
    if not sparse.issparse(dij.first_matrix()):
        dij = dij.to_namespace(np)
    listed = NominalScenarioModel().scenarios() if dij.scenarios is None else dij.scenarios
    planned = scenario_set(listed)
    references = tuple(planned.scenarios[index] for index in listed.reference_indices())
    if any(any(scenario.row) for scenario in references):
        notify(
            "The dij has no nominal scenario. As in the toolkit, its first stands in for that: in "
            "objectives without robustness, and in the result."
        )
    has_stock_spots = pln.prop_stf.get("generator", "IMPT") == "IMPT"
    if has_stock_spots and planned.has_range_errors and pln.radiation_mode != "photons":
        notify(
            "The toolkit's spots may not reach the target in every scenario, above all under a "
            "relative range error. Those of make_robust do."
        )
    if phases[0].density_overrides:
        notify("The toolkit's own engine has not applied the CT's density overrides.")
    engine = DijEngine(
        densities=densities_from(pln.prop_dose_calc, pln.radiation_mode),
        grid=voxel_grid(dij.dose_grid),
        dij=dij,
        scenarios=planned.scenarios,
        phases=phases,
    )
    return SpotDoses(
        engine, spots, replace(planned, references=references), engine.source(phases[0], spots)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class DijEngine(DoseEngine):
    dij: Dij
    #: One for each of its matrices.
    scenarios: Sequence[Scenario]
    phases: Sequence[Case]

    @property
    def gives_let(self) -> bool:
        return self.dij.let_dose is not None

    def source(self, case: Case, spots: Spots) -> DoseSource:
        return DijSource(self, case, spots, self.dij.physical_dose)


class DijSource(StoredSource):
    """Matrices that have been calculated already, and the depths in one phase of their CT."""

    def __init__(self, engine: DijEngine, case: Case, spots: Spots, matrices: np.ndarray) -> None:
        super().__init__()
        self.grid = engine.grid_for(case)
        self.beams, self.beam_axes, self.centre_mm = spots.layout
        self._engine = engine
        self._case = case
        self._spots = spots
        self._matrices = dict(zip(engine.scenarios, matrices.flat, strict=True))

    @cached_property
    def _dose_times_let(self) -> "DijSource":
        return DijSource(self._engine, self._case, self._spots, self._engine.dij.let_dose)

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        if scenario not in self._matrices:
            raise InputError(
                "geometric_margin reads the nominal dose, which the dij lacks. Give the scenario "
                "model include_nominal=True, and run calc_dose_influence again."
            )
        return sparse.csc_array(self._matrices[scenario])

    def let_operator(self, request: DoseRequest) -> DoseOperator:
        return self._dose_times_let.operator(request)

    def on_image(self, image: int) -> DoseSource:
        return self._engine.source(self._engine.phases[image], self._spots)

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        patient = self._engine.densities.patient(self._case)
        return depth_cube(patient, self._spots.beams[beam].frame, self.grid)

    def estimate_bytes(self, request: Voxels) -> float:
        # Each scenario has about the first one's entries in a row.
        in_row = np.bincount(self.matrix(next(iter(request))).indices, minlength=self.grid.n_voxels)
        return ENTRY_BYTES * float(sum(in_row[voxels].sum() for voxels in request.values()))
