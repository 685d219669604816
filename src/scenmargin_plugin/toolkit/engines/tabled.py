"""What the engines that have beam tables share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pyRadPlan import CT, SteeringInformation, StructureSet
from pyRadPlan.core import Grid

from ...dose.operator import DoseSource
from ...dose.tables.kernel import FINAL, PLANNING, Fineness, Kernel
from ...dose.tables.source import TableSource
from ...dose.tables.tables import Tables
from ...model.images import FurtherImages
from ...physics.beams.patient import Patient
from ...runtime.arrays import Mask
from ..anatomy import dose_grid_for, voxels_with_dose
from ..density import further_patients, patient_of
from ..images import series_of
from .base import ScenarioEngine
from .route import BEAM_TABLES, FINE_MM, POINTS, VOXELS, Route


class TableEngine(ScenarioEngine):
    """Optimises on coarse beam tables, and judges on fine ones."""

    def route(self, ct: CT) -> Route:
        self.check_covered()
        sampling = POINTS if self.dose_grid is None else VOXELS
        return Route(dose_grid_for(ct, self.dose_grid, FINE_MM), BEAM_TABLES, sampling)

    def final_route(self, ct: CT, eval_mm: float) -> Route:
        return super().final_route(ct, eval_mm)._replace(calculation=BEAM_TABLES)

    def dose_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        return self._source(ct, cst, stf, route.grid, PLANNING, series_of(self._pln))

    def final_source(
        self, ct: CT, cst: StructureSet, stf: SteeringInformation, route: Route
    ) -> DoseSource:
        return self._source(ct, cst, stf, route.grid, FINAL, FurtherImages())

    def _source(
        self,
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        grid: Grid,
        fineness: Fineness,
        series: FurtherImages,
    ) -> DoseSource:
        physics = self._settings, stf.beams[0].radiation_mode
        patients = [patient_of(ct, cst, *physics), *further_patients(ct, series, *physics)]
        fields = self.fields(stf, patients[0])
        tables, fine = (Tables(patients, fields, self.kernels(each)) for each in (fineness, FINAL))
        sources = self.spot_by_spot(ct, cst, stf, grid, patients, fields)
        return TableSource(tables, fine, sources, partial(_with_dose, grid))

    @abstractmethod
    def fields(self, stf: SteeringInformation, patient: Patient) -> Sequence[Any]:
        """Return what each beam's table is made of."""

    @abstractmethod
    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        """Return what makes the kernel of a field, for some random error."""

    @abstractmethod
    def spot_by_spot(
        self,
        ct: CT,
        cst: StructureSet,
        stf: SteeringInformation,
        grid: Grid,
        patients: Sequence[Patient],
        fields: Sequence[Any],
    ) -> list[DoseSource]:
        """Return the source of matrices for each image. `ct` and `cst` are those of the first."""


def _with_dose(grid: Grid, patient: Patient) -> Mask:
    return voxels_with_dose(patient.inside, grid)
