"""Scenario doses from any toolkit engine, run once a scenario; and from a stock `Dij`."""

import copy
import threading
import warnings
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid
from pyRadPlan.dij import Dij
from pyRadPlan.dose.engines import DoseEngineBase
from scipy import sparse

from ...core.arrays import Floats, Indices
from ...core.messages import InputError
from ...core.scenarios import NOMINAL, Scenario
from ...dose.stored.matrices import MatrixSource
from ...dose.stored.source import Voxels
from ..anatomy import voxel_grid
from ..density import GIVEN, as_given_cube, density_on, overrides_of, patient_of
from ..scenarios.models import single_scenario
from ..stf import layout_of, outline, refuse_range_shifters
from .tracer import Tracer

#: The toolkit's engines are not safe to run side by side in one process.
_ONE_AT_A_TIME = threading.Lock()

#: The volume that one spot reaches: a cylinder 20 cm long, of radius 25 mm (50 mm for photons).
_SPOT_CC = {"photons": 1570.0}
_ION_SPOT_CC = 390.0

#: A matrix's entry while the toolkit assembles it, and once it is stored in tiles.
_BYTES_IN_ASSEMBLY, _BYTES_STORED = 40, 7

#: About this share of the spots reach any one voxel of a target.
_REACHING = 0.2

#: A larger matrix is never assembled whole: it is cut beam by beam, and doses do without one.
_WHOLE_MATRIX_BYTES = 4e9


class StockSource(MatrixSource):
    """Runs an unmodified engine on a copy of the beams, moved by each scenario's shift."""

    def __init__(
        self,
        engine: type[DoseEngineBase],
        settings: dict[str, Any],
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        grid: Grid,
    ) -> None:
        super().__init__()
        refuse_range_shifters(stf)
        self.grid, self._grid = voxel_grid(grid), grid
        self.beams, self.beam_axes = layout_of(stf.beams)
        self._engine, self._settings = engine, {**settings, "dose_grid": grid}
        self._patient = patient_of(ct, cst, settings, stf.beams[0].radiation_mode)
        if overrides_of(ct):
            ct = as_given_cube(self._patient)
            cst, self._settings[GIVEN] = cst.model_copy(update={"ct_image": ct}), True
        # Later changes to the caller's objects must not reach rows that are calculated later.
        self._ct, self._cst, self._stf = ct, cst, stf = copy.deepcopy((ct, cst, stf))

    def dij(
        self, scenario: Scenario, weights: Floats | None = None, beams: slice = slice(None)
    ) -> Dij:
        """With `weights`, the matrix has a column for each beam: its dose."""
        # The engine adds the shift to the isocentres in place, and photon fields replace beamlets.
        stf = copy.deepcopy(self._stf.model_copy(update={"beams": self._stf.beams[beams]}))
        engine = self._engine(None)
        engine.apply_config(self._settings, strict=True)
        engine.mult_scen, engine.console_progress = single_scenario(scenario), False
        engine._compute_ssd = partial(_find_skin, weakref.proxy(engine))
        if weights is not None:
            engine._calc_dose_direct = True
            spots = (spot for beam in stf.beams for ray in beam.rays for spot in ray.beamlets)
            for spot, weight in zip(spots, weights, strict=True):
                spot.weight = weight
        # Its ray tracer divides by zero for every ray that runs along an axis, and copes.
        with _ONE_AT_A_TIME, np.errstate(divide="ignore", invalid="ignore"):
            if weights is None:
                return engine.calc_dose_influence(self._ct, self._cst, stf)
            return engine._calc_dose(self._ct, self._cst, stf)

    def beam_matrices(self, scenario: Scenario) -> Iterator[sparse.csc_array]:
        if not self._is_large():
            return super().beam_matrices(scenario)
        alone = (self.dij(scenario, beams=slice(n, n + 1)) for n in range(len(self.beams)))
        return (sparse.csc_array(dij.physical_dose.flat[0]) for dij in alone)

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        if not self._is_large():
            yield from super().doses(weights, scenarios, voxels)
            return
        for scenario in scenarios:
            columns = (self.dij(scenario, own).physical_dose.flat[0] for own in weights)
            dose = np.array([sparse.csc_array(own).toarray().T for own in columns])
            yield dose if voxels is None else dose[:, :, voxels]

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        return sparse.csc_array(self.dij(scenario).physical_dose.flat[0])

    def depths(self, beam: int) -> Floats:
        return Tracer(density_on(self._patient, self._grid)).depths(outline(self._stf.beams[beam]))

    def estimate_bytes(self, request: Voxels) -> float:
        entries = self._entries()
        kept = sum(min(entries, _REACHING * self.n_spots * len(v)) for v in request.values())
        at_once = entries / len(self.beams) if self._is_large() else entries
        return _BYTES_IN_ASSEMBLY * at_once + _BYTES_STORED * kept

    def _entries(self) -> float:
        reach_cc = _SPOT_CC.get(self._stf.beams[0].radiation_mode, _ION_SPOT_CC)
        return self.n_spots * min(reach_cc / self.grid.voxel_cc, self.grid.n_voxels)

    def _is_large(self) -> bool:
        return _BYTES_IN_ASSEMBLY * self._entries() > _WHOLE_MATRIX_BYTES


def _find_skin(engine: Any, beam_info: dict[str, Any], ct: CT, density_threshold: float) -> None:
    """Have an engine find its rays' distances to the skin. It crashes if one misses the grid."""
    beam, own = beam_info["beam"], engine.__class__._compute_ssd
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* rays do not hit patient")
            own(engine, beam_info, ct, density_threshold=density_threshold)
    except ValueError:
        rays = [SimpleNamespace(**ray) for ray in beam["rays"]]
        distances = Tracer(engine._raytracer.cubes[0]).skin_distances(
            SimpleNamespace(**{**beam, "rays": rays}), density_threshold
        )
        for ray, distance in zip(beam["rays"], distances.tolist(), strict=True):
            ray["SSD"] = distance


class NominalSource(MatrixSource):
    """The one matrix of a stock `Dij`."""

    def __init__(self, dij: Dij) -> None:
        super().__init__()
        self.grid, self._matrix = voxel_grid(dij.dose_grid), dij.physical_dose.flat[0]
        self.beams, self.beam_axes = [slice(0, dij.total_num_of_bixels)], np.zeros((1, 3))

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        if scenario != NOMINAL:
            raise InputError("This dij holds the nominal scenario alone.")
        return sparse.csc_array(self._matrix)

    def depths(self, beam: int) -> Floats:
        return np.full(self.grid.shape, np.nan)

    def estimate_bytes(self, request: Voxels) -> float:
        return _BYTES_IN_ASSEMBLY / 2 * self._matrix.size
