"""Scenario doses from any toolkit engine, run once for each scenario."""

import copy
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.dij import Dij
from pyRadPlan.dose.engines import DoseEngineBase
from pyRadPlan.stf import Beam as ToolkitBeam
from scipy import sparse

from ...dose.engine import DoseEngine
from ...dose.stored.source import ENTRY_BYTES, StoredSource, Voxels
from ...model.case import Case
from ...model.images import FurtherImages
from ...model.motion import turn_matrix
from ...model.scenarios import ZERO, Scenario, ScenarioSet, Vector
from ...physics.beams.patient import Patient
from ...physics.beams.tracing import depth_cube
from ...physics.densities import UNCHANGED
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats, Indices
from ...text.messages import notify
from ..case import toolkit_objects
from ..grids import toolkit_grid
from ..machines.plans import stock_machine
from ..scenarios.sets import toolkit_set
from ..setup import GIVEN
from ..spots.convert import beamlets_of, frame_of, toolkit_stf, turned

#: The toolkit's engines are not safe to run side by side in one process.
_ONE_AT_A_TIME = threading.Lock()

#: The volume that one spot reaches: a cylinder 20 cm long, of radius 25 mm (50 mm for photons).
_SPOT_CC = {"photons": 1570.0}
_ION_SPOT_CC = 390.0

#: A matrix's entry while the toolkit assembles it.
_BYTES_IN_ASSEMBLY = 40

#: What a scenario's whole matrix takes for each voxel within reach, most of which get no entry. A
#: neck and a phantom both took 3.
_BYTES_IN_SOLVE = 3.5

#: About this share of the spots reach any one voxel of a target.
_REACHING = 0.2

#: A larger matrix is never assembled whole: it is cut beam by beam, and doses do without one.
_WHOLE_MATRIX_BYTES = 4e9

#: Shifts in sigmas, and their weights, that have a Gaussian's first five moments.
_GAUSS_HERMITE = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))

#: A bixel that has rolled by more than 10 degrees no longer fits its neighbours.
_LEAST_ALIGNED = np.cos(np.radians(10))


@dataclass(frozen=True, eq=False, kw_only=True)
class StockEngine(DoseEngine):
    """One of the toolkit's engines, as it is."""

    kind: type[DoseEngineBase]
    settings: dict[str, Any]
    #: The user's own beams, which may hold more than `Spots` does, such as field shapes.
    stf: SteeringInformation | None = None
    #: Gives the beam tables that cover its settings, or else one like itself.
    tables: Callable[[], DoseEngine] | None = None

    def source(self, case: Case, spots: Spots) -> "StockSource":
        return StockSource(replace(self, tables=None), case, spots)

    def on_tables(self) -> DoseEngine:
        return self.tables() if self.tables else self

    def final(self, eval_mm: float) -> DoseEngine:
        return DoseEngine.final(self.on_tables(), eval_mm)


class StockSource(StoredSource):
    """Runs an unmodified engine on a copy of the beams, moved and turned as in each scenario."""

    def __init__(self, engine: StockEngine, case: Case, spots: Spots) -> None:
        super().__init__()
        self.grid = engine.grid_for(case)
        self.beams, self.beam_axes, self.centre_mm = spots.layout
        self._engine = engine
        self._case = replace(case, further=FurtherImages())
        self._spots = spots

    @cached_property
    def _patient(self) -> Patient:
        return self._engine.densities.patient(self._case)

    @cached_property
    def _inputs(self) -> tuple[CT, StructureSet, dict[str, Any]]:
        """The CT, the structures and the settings that the toolkit's engine gets."""
        case, patient = self._case, self._patient
        settings = {**self._engine.settings, "dose_grid": toolkit_grid(self.grid)}
        if "calc_let" in self._engine.kind.config_model().model_fields:
            settings["calc_let"] = settings.get("calc_let") is True  # It doubles the matrices.
        if case.density_overrides:
            after = np.array(case.grid.size) - patient.low - patient.grid.size
            padding = np.column_stack((patient.low, after))[::-1]
            case = replace(case, hu=np.pad(patient.stopping_power(np.float64), padding))
        if case.density_overrides or settings.get(GIVEN):
            # The engine would seek a cube of stopping powers where no CT has one.
            settings |= {"hlut": UNCHANGED, GIVEN: False}
        return *toolkit_objects(case), settings

    @cached_property
    def stf(self) -> SteeringInformation:
        densities = self._engine.densities
        stf = self._engine.stf or toolkit_stf(self._spots, densities)
        # The engine warns unless the beams say that they were made for its densities.
        made_for = {GIVEN: False, "ignore_outside_densities": not densities.counts_outside}
        return stf.model_copy(update={"beams": [b.model_copy(update=made_for) for b in stf.beams]})

    def scenario_dij(self, scenarios: ScenarioSet) -> Dij:
        """Return the engine's own `Dij` for shifts and range errors, from one run."""
        return self._run(self.stf, scenarios.scenarios, scenarios.probabilities)

    def scenario_dij_bytes(self, count: int) -> float:
        """Estimate what the toolkit takes to calculate and optimise so many scenarios."""
        return _BYTES_IN_SOLVE * self._entries() * (count + 1)

    def dij(
        self, scenario: Scenario, weights: Floats | None = None, beams: slice = slice(None)
    ) -> Dij:
        """With `weights`, the matrix has a column for each beam: its dose.

        Under random errors it holds the physical dose alone.
        """
        if not scenario.random_mm:
            return self._sharp_dij(scenario, np.zeros(3), weights, beams)
        mean = 0
        for (u, a), (v, b) in itertools.product(_GAUSS_HERMITE, repeat=2):
            dij = self._sharp_dij(
                scenario, scenario.random_mm * np.array([u, 0, v]), weights, beams
            )
            mean += a * b * dij.physical_dose.flat[0]
        dij.physical_dose.flat[0] = mean
        return dij.model_copy(update=dict.fromkeys(("let_dose", "alpha_dose", "sqrt_beta_dose")))

    def _posed(self, beam: ToolkitBeam, scenario: Scenario, aside_mm: Floats) -> ToolkitBeam:
        """Return a beam moved aside in its own frame and turned, for the engine to shift."""
        iso_mm = beam.iso_center + frame_of(beam).rotation @ aside_mm
        moved = beam.model_copy(update={"iso_center": iso_mm})
        posed = turned(moved, scenario.rotation_deg, self.centre_mm)
        across = (
            frame_of(posed).rotation[:, ::2].T @ scenario.turn.T @ frame_of(beam).rotation[:, 0]
        )
        if beam.radiation_mode == "photons" and np.abs(across).max() < _LEAST_ALIGNED:
            notify(
                f"Under a rotation, the square bixels of the beam at gantry {beam.gantry_angle:g} "
                "keep their places but not their orientation, which ripples its dose."
            )
        return posed

    def _sharp_dij(
        self, scenario: Scenario, aside_mm: Floats, weights: Floats | None, beams: slice
    ) -> Dij:
        posed = [self._posed(beam, scenario, aside_mm) for beam in self.stf.beams[beams]]
        shift = scenario.turn.T @ scenario.iso_shift_mm
        errors = [Scenario.from_row((*shift, *scenario.row[3:]))]
        return self._run(self.stf.model_copy(update={"beams": posed}), errors, np.ones(1), weights)

    def _run(
        self,
        stf: SteeringInformation,
        scenarios: Sequence[Scenario],
        probabilities: Floats,
        weights: Floats | None = None,
    ) -> Dij:
        stf = copy.deepcopy(stf)  # Photon fields replace their beamlets.
        ct, cst, settings = self._inputs
        engine = self._engine.kind(None)
        engine.apply_config(settings, strict=True)
        engine.mult_scen, engine.console_progress = toolkit_set(scenarios, probabilities), False
        engine.load_machine = stock_machine(self._spots.machine, "The toolkit's own engine").fresh
        if weights is not None:
            engine._calc_dose_direct = True
            for spot, weight in zip(beamlets_of(stf), weights, strict=True):
                spot.weight = weight
        # Its ray tracer divides by zero for every ray that runs along an axis, and copes.
        with _ONE_AT_A_TIME, np.errstate(divide="ignore", invalid="ignore"):
            return engine._calc_dose(ct, cst, stf)

    def beam_matrices(self, scenario: Scenario, voxels: Indices) -> list[sparse.csc_array]:
        if not self._is_large():
            return super().beam_matrices(scenario, voxels)
        alone = (self.dij(scenario, beams=slice(n, n + 1)) for n in range(len(self.beams)))
        return [sparse.csc_array(dij.physical_dose.flat[0])[voxels] for dij in alone]

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        if not self._is_large():
            yield from super().doses(weights, scenarios, voxels)
            return
        for scenario in scenarios:
            columns = (
                self.dij(scenario, plan_weights).physical_dose.flat[0] for plan_weights in weights
            )
            dose = np.array([sparse.csc_array(column).toarray().T for column in columns])
            yield dose if voxels is None else dose[:, :, voxels]

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return sparse.csc_array(self.dij(scenario).physical_dose.flat[0])

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        frame = self._spots.beams[beam].frame.turned(turn_matrix(rotation_deg), self.centre_mm)
        return depth_cube(self._patient, frame, self.grid)

    def estimate_bytes(self, request: Voxels) -> float:
        entries = self._entries()
        kept = sum(min(entries, _REACHING * self.n_spots * len(v)) for v in request.values())
        at_once = entries / len(self.beams) if self._is_large() else entries
        return _BYTES_IN_ASSEMBLY * at_once + ENTRY_BYTES * kept

    def _entries(self) -> float:
        reach_cc = _SPOT_CC.get(self._spots.machine.radiation, _ION_SPOT_CC)
        return self.n_spots * min(reach_cc / self.grid.voxel_cc, self.grid.n_voxels)

    def _is_large(self) -> bool:
        return _BYTES_IN_ASSEMBLY * self._entries() > _WHOLE_MATRIX_BYTES
