"""A `Dij` that holds the rows which planning needs, and calculates any other when asked."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import PrivateAttr
from pyRadPlan import SteeringInformation
from pyRadPlan.core import Grid
from pyRadPlan.dij import Dij
from scipy import sparse

from ...core.arrays import Floats
from ...core.messages import InputError, notify
from ...core.scenarios import NOMINAL, Scenario, ScenarioSet
from ...dose.operator import DoseSource
from ...images.image import Series
from ..beamlets import least_weights
from .route import Route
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
        self._source, self._scenario = source, scenario
        self.shape = (source.grid.n_voxels, source.n_spots)

    @cached_property
    def _whole(self) -> sparse.csc_array:
        return self._source.matrix(self._scenario)

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1 and "_whole" not in vars(self):
            return self._source.total_dose(checked_weights(other, self.shape[1]), self._scenario)
        return self._whole @ other

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self._whole

    def __getitem__(self, key: Any) -> Any:
        return self._whole[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._whole, name)


def checked_weights(weights: Any, n_spots: int) -> Floats:
    weights = np.asarray(weights, dtype=np.float64)
    if weights.shape != (n_spots,):
        raise InputError(
            f"There are {n_spots} spots, but the weights have the shape {weights.shape}."
        )
    if not np.isfinite(weights).all():
        raise InputError("The spot weights are not all finite.")
    return weights


class ScenarioDij(Dij):
    """``physical_dose.flat[s]`` and ``scenario_index=s`` mean scenario s of the plan's model.

    Scenario 0 is the nominal one, which random errors do not blur.
    """

    _source: DoseSource = PrivateAttr()
    _scenarios: ScenarioSet = PrivateAttr()
    _route: Route = PrivateAttr()
    _least_weights: Floats = PrivateAttr()
    _series: Series = PrivateAttr()

    @classmethod
    def of(
        cls,
        source: DoseSource,
        scenarios: ScenarioSet,
        stf: SteeringInformation,
        ct_grid: Grid,
        route: Route,
        series: Series,
    ) -> "ScenarioDij":
        matrices = np.empty((1, len(scenarios), 1), dtype=object)
        for index, scenario in enumerate(scenarios.listed):
            matrices[0, index, 0] = ScenarioMatrix(source, scenario)
        counts = [count for beam in stf.beams for count in beam.num_of_bixels_per_ray]
        dij = cls.model_construct(
            dose_grid=route.grid,
            ct_grid=ct_grid,
            physical_dose=matrices,
            num_of_beams=stf.num_of_beams,
            beam_num=stf.bixel_beam_index_map,
            ray_num=stf.bixel_ray_index_per_beam_map,
            bixel_num=np.concatenate([np.arange(count) for count in counts]),
        )
        dij._source, dij._scenarios, dij._route = source, scenarios, route
        dij._least_weights, dij._series = least_weights(stf), series
        return dij

    @property
    def source(self) -> DoseSource:
        return self._source

    @property
    def scenarios(self) -> ScenarioSet:
        return self._scenarios

    @property
    def route(self) -> Route:
        return self._route

    @property
    def series(self) -> Series:
        return self._series

    @property
    def least_weights(self) -> Floats:
        """The smallest weight that each spot can have in one fraction, if it has any."""
        return self._least_weights

    def get_result_arrays_from_intensity(
        self, intensity: Floats, scenario_index: int = 0
    ) -> dict[str, Any]:
        weights = checked_weights(intensity, self.source.n_spots)
        scenario = self.scenarios.listed[scenario_index]
        if isinstance(self.source, StockSource):
            return self.source.dij(scenario).get_result_arrays_from_intensity(weights)
        beams = next(self.source.doses(weights[None], [scenario]))[0]
        return {"physical_dose": beams.sum(axis=0), "physical_dose_beam": list(beams)}

    def to_namespace(self, *args: Any, **kwargs: Any) -> Dij:
        """Serve the toolkit's own problem, which reads the nominal matrix through this method."""
        return self._nominal("The toolkit's own problem").to_namespace(*args, **kwargs)

    def to_matrad(self, context: str = "mat-file") -> Any:
        return self._nominal("A matRad file").to_matrad(context)

    def _nominal(self, reader: str) -> Dij:
        if self.scenarios.has_errors:
            notify(f"{reader} takes only the nominal scenario of this dij: it is not robust.")
        if isinstance(self.source, StockSource):
            return self.source.dij(NOMINAL)
        matrices = np.empty((1, 1, 1), dtype=object)
        matrices[0, 0, 0] = self.source.matrix(NOMINAL)
        return Dij(
            **{
                **{name: getattr(self, name) for name in self.model_fields_set},
                "physical_dose": matrices,
            }
        )
