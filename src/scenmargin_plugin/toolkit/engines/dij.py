"""A `Dij` that holds the rows which planning needs, and calculates any other when asked."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import PrivateAttr
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.core import Grid
from pyRadPlan.dij import Dij
from pyRadPlan.result import PlanResult
from scipy import sparse

from ...dose.engine import SpotDoses
from ...dose.operator import DoseSource
from ...dose.stored.source import ENTRY_BYTES
from ...model.images import FurtherImages
from ...model.scenarios import NOMINAL, Scenario, ScenarioSet
from ...physics.spots.spots import checked_weights
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ..grids import toolkit_grid
from ..scenarios.sets import toolkit_set
from ..setup import constant_model
from .stock_source import StockSource


class ScenarioMatrix:
    """Stands for one scenario's whole influence matrix.

    ``matrix @ weights`` calculates the dose without it. Any other use builds and keeps the SciPy
    matrix, and goes to that.
    """

    ndim = 2
    dtype = np.dtype(np.float32)
    #: Makes ``array @ matrix`` come here.
    __array_ufunc__ = None

    def __init__(self, source: DoseSource, scenario: Scenario) -> None:
        self._source, self.scenario = source, scenario
        self.shape = (source.grid.n_voxels, source.n_spots)

    @cached_property
    def _whole(self) -> sparse.csc_array:
        return self._source.matrix(self.scenario)

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1 and "_whole" not in vars(self):
            return self._source.total_dose(checked_weights(other, self.shape[1]), self.scenario)
        return self._whole @ other

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self._whole

    def __getitem__(self, key: Any) -> Any:
        return self._whole[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._whole, name)


class ScenarioDij(Dij):
    """``physical_dose.flat[s]`` and ``scenario_index=s`` mean scenario s of the plan's model.

    It always has the nominal scenario, which random errors do not blur. If the model has none,
    that comes last, with a weight of 0.
    """

    _doses: SpotDoses = PrivateAttr()
    _further: FurtherImages = PrivateAttr()

    @classmethod
    def of(
        cls,
        doses: SpotDoses,
        further: FurtherImages,
        stf: SteeringInformation,
        ct_grid: Grid,
        pln: Plan,
    ) -> "ScenarioDij":
        planned, source = doses.scenarios, doses.source
        listed = [NOMINAL if s == planned.unmoved else s for s in planned.scenarios]
        weights = planned.probabilities
        if NOMINAL not in listed:
            listed, weights = [*listed, NOMINAL], np.append(weights, 0)
        matrices = np.empty(len(listed), dtype=object)
        for index, scenario in enumerate(listed):
            matrices[index] = ScenarioMatrix(source, scenario)
        counts = [count for beam in stf.beams for count in beam.num_of_bixels_per_ray]
        dij = cls.model_construct(
            dose_grid=toolkit_grid(source.grid),
            ct_grid=ct_grid,
            scenarios=toolkit_set(listed, weights),
            bio_model=constant_model(pln),
            physical_dose=matrices,
            num_of_beams=stf.num_of_beams,
            beam_num=stf.bixel_beam_index_map,
            ray_num=stf.bixel_ray_index_per_beam_map,
            bixel_num=np.concatenate([np.arange(count) for count in counts]),
        )
        dij._doses = doses
        dij._further = further
        return dij

    @property
    def spot_doses(self) -> SpotDoses:
        return self._doses

    @property
    def further(self) -> FurtherImages:
        return self._further

    @property
    def source(self) -> DoseSource:
        return self._doses.source

    @property
    def planned(self) -> ScenarioSet:
        """The scenarios that it was calculated for."""
        return self._doses.scenarios

    def compute_result_ct_grid(
        self,
        intensities: Floats,
        scenario_index: int | None = None,
        num_of_fractions: int = 1,
        scenarios: bool | Sequence[int] = False,
        scenario_quantities: Sequence[str] | None = None,
    ) -> PlanResult:
        count = self.num_of_scenarios * scenarios if isinstance(scenarios, bool) else len(scenarios)
        cubes = (1 + self.num_of_beams + count) * (2 if self.rbe else 1)
        require_memory(
            4 * cubes * (self.ct_grid.num_voxels + 2 * self.dose_grid.num_voxels),
            f"A result of {cubes} doses on the CT",
            "Ask for fewer scenarios, or judge them all with scenmargin_plugin.evaluate.",
        )
        return super().compute_result_ct_grid(
            intensities, scenario_index, num_of_fractions, scenarios, scenario_quantities
        )

    def _result_arrays(
        self, intensity: Floats, scenario_index: int, beams: bool = True
    ) -> dict[str, Any]:
        """Calculate all beams in one pass, where the base class would multiply once for each."""
        weights = checked_weights(intensity, self.source.n_spots)
        scenario = self.physical_dose[scenario_index].scenario
        if isinstance(self.source, StockSource):
            return self._stock_dij(scenario)._result_arrays(weights, 0, beams)
        by_beam = next(self.source.doses(weights[None], [scenario]))[0]
        doses = {"physical_dose": by_beam} | (
            {"rbe_x_dose": self.rbe * by_beam} if self.rbe else {}
        )
        totals = {name: dose.sum(axis=0) for name, dose in doses.items()}
        return totals | {f"{name}_beam": list(dose) for name, dose in doses.items() if beams}

    def to_namespace(self, *args: Any, **kwargs: Any) -> Dij:
        """Serve the toolkit's own problem, which reads the matrices through this method."""
        return self._with_matrices().to_namespace(*args, **kwargs)

    def to_matrad(self, context: str = "mat-file") -> Any:
        return self._with_matrices().to_matrad(context)

    def _with_matrices(self) -> Dij:
        """Return a `Dij` of the toolkit's own, which holds every scenario's whole matrix."""
        first, *others = self.physical_dose
        matrices = np.empty(self.num_of_scenarios, dtype=object)
        matrices[0] = self.source.matrix(first.scenario)
        require_memory(
            ENTRY_BYTES * matrices[0].nnz * len(others),
            f"The whole matrices of {len(matrices)} scenarios",
            "Use a coarser grid, or the problem 'robust_fluence', which needs none.",
        )
        for index, other in enumerate(others, start=1):
            matrices[index] = self.source.matrix(other.scenario)
        fields = {name: getattr(self, name) for name in self.model_fields_set}
        return Dij(**fields | {"physical_dose": matrices})

    def _stock_dij(self, scenario: Scenario) -> Dij:
        assert isinstance(self.source, StockSource)
        return self.source.dij(scenario).model_copy(update={"bio_model": self.bio_model})
