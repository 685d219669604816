"""Objectives whose mathematics is in a class of the toolkit's, or of a user's."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from pyRadPlan.core import Grid, resample_array
from pyRadPlan.optimization import objectives as stock

from ...model.geometry import GridStructure
from ...model.objective import Objective
from ...objectives.criteria.base import Criterion, Score
from ...objectives.criteria.quadratic import Painted
from ...runtime.arrays import Floats
from ..grids import toolkit_grid


@dataclass(frozen=True)
class ToolkitFormula:
    original: stock.Objective

    @property
    def doses(self) -> list[str]:
        kinds = zip(self.original.parameter_names, self.original.parameter_types, strict=True)
        return [name for name, kind in kinds if kind == "reference" and name != "d50"]

    def criterion(self, objective: Objective, voxels: GridStructure) -> Criterion:
        grid = toolkit_grid(voxels.grid)
        if type(self.original) is stock.SquaredMimicking:
            return Painted(_mimicked_cube(objective.parameters["d_ref"], grid))
        # The toolkit caches a resampled reference inside the objective, which is the caller's.
        copy = self.original.model_copy(update=objective.parameters, deep=True)
        copy.preprocess_image_reference_parameters(grid, voxels.voxels)
        if copy.scenario_aware:
            return _ScenarioAware(copy)
        return (
            _WeightedByUser(copy) if hasattr(copy, "compute_weighted") else _UnweightedByUser(copy)
        )


def _mimicked_cube(reference: sitk.Image | tuple[Floats, Grid], grid: Grid) -> Floats:
    if isinstance(reference, sitk.Image):
        reference = sitk.GetArrayFromImage(reference), Grid.from_sitk_image(reference)
    cube = resample_array(reference[0], reference_grid=reference[1], target_grid=grid)
    return np.asarray(cube, np.float64).reshape(grid.dimensions[::-1])


@dataclass(frozen=True)
class _UnweightedByUser(Criterion):
    objective: stock.Objective
    takes_weights = False
    needs_voxels = True

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        value = float(self.objective.compute_objective(dose.copy()))
        return Score(value, np.asarray(self.objective.compute_gradient(dose.copy())), None)


class _ScenarioAware(_UnweightedByUser):
    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        value = float(self.objective.compute_objective(dose, weights=weights))
        return Score(
            value, np.asarray(self.objective.compute_gradient(dose, weights=weights)), None
        )


@dataclass(frozen=True)
class _WeightedByUser(Criterion):
    objective: stock.Objective

    @property
    def needs_voxels(self) -> bool:  # type: ignore[override]
        """The toolkit gives an objective its images as one value for each voxel."""
        return "image_reference" in self.objective.parameter_types

    def score(self, dose: Floats, weights: Floats, volume: float) -> Score:
        value, by_dose, by_weight = self.objective.compute_weighted(
            dose.copy(), weights.copy(), volume
        )
        return Score(float(value), by_dose, by_weight)
