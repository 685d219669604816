"""A `Dij` that one of the toolkit's own engines has made, as one of the plugin's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyRadPlan import Plan, SteeringInformation, StructureSet
from pyRadPlan.dij import Dij
from pyRadPlan.scenarios import NominalScenarioModel
from scipy import sparse

from ...dose.operator import DoseOperator, DoseRequest, DoseSource
from ...dose.stored.source import ENTRY_BYTES, StoredSource, Voxels
from ...model.scenarios import ZERO, Scenario, Vector
from ...physics.beams.tracing import depth_cube
from ...runtime.arrays import Floats
from ...text.messages import InputError, notify
from ..anatomy import voxel_grid
from ..density import overrides_of, patient_of
from ..images import in_phase
from ..scenarios.sets import scenario_set
from ..stf import frame_of, layout_of
from .dij import ScenarioDij
from .route import Route


def adopted(dij: Dij, cst: StructureSet, stf: SteeringInformation, pln: Plan) -> ScenarioDij:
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
    if overrides_of(cst.ct_image):
        notify("The toolkit's own engine has not applied the CT's density overrides.")

    def by_scenario(matrices: Any) -> dict[Scenario, Any]:
        return {} if matrices is None else dict(zip(planned.scenarios, matrices.flat, strict=True))

    source = DijSource(dij, by_scenario(dij.physical_dose), cst, stf, pln.prop_dose_calc)
    source.let = DijSource(dij, by_scenario(dij.let_dose), cst, stf, pln.prop_dose_calc)
    route = Route(dij.dose_grid, stores_let=dij.let_dose is not None)
    return ScenarioDij.of(
        source, replace(planned, references=references), stf, dij.ct_grid, route, pln
    )


class DijSource(StoredSource):
    """Matrices that have been calculated already, and the depths in one phase of their CT."""

    #: The same for dose times LET.
    let: "DijSource"

    def __init__(
        self,
        dij: Dij,
        matrices: Mapping[Scenario, Any],
        cst: StructureSet,
        stf: SteeringInformation,
        settings: Mapping[str, Any],
        phase: int = 0,
    ) -> None:
        super().__init__()
        self.grid, self._dij, self._matrices = voxel_grid(dij.dose_grid), dij, matrices
        self.beams, self.beam_axes, self.centre_mm = layout_of(stf.beams)
        self._cst, self._stf, self._settings, self._phase = cst, stf, settings, phase

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        if scenario not in self._matrices:
            raise InputError(
                "geometric_margin reads the nominal dose, which the dij lacks. Give the scenario "
                "model include_nominal=True, and run calc_dose_influence again."
            )
        return sparse.csc_array(self._matrices[scenario])

    def let_operator(self, request: DoseRequest) -> DoseOperator:
        return self.let.operator(request)

    def on_image(self, image: int) -> DoseSource:
        return DijSource(self._dij, self._matrices, self._cst, self._stf, self._settings, image)

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        cst, beams = in_phase(self._cst, self._phase), self._stf.beams
        patient = patient_of(cst.ct_image, cst, self._settings, beams[0].radiation_mode)
        return depth_cube(patient, frame_of(beams[beam]), self.grid)

    def estimate_bytes(self, request: Voxels) -> float:
        # Each scenario has about the first one's entries in a row.
        in_row = np.bincount(self.matrix(next(iter(request))).indices, minlength=self.grid.n_voxels)
        return ENTRY_BYTES * float(sum(in_row[voxels].sum() for voxels in request.values()))
