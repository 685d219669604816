"""From an objective object to the criterion that it stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import SimpleITK as sitk
from pyRadPlan import StructureSet
from pyRadPlan.core import Grid, resample_array, resample_image
from pyRadPlan.optimization import objectives as stock
from scipy.ndimage import distance_transform_edt

from ...model.geometry import GridStructure
from ...objectives.criteria.base import Criterion, Score
from ...objectives.criteria.dvh import DoseVolume
from ...objectives.criteria.quadratic import Painted, Quadratic
from ...objectives.criteria.statistics import PowerMean, StandardDeviation
from ...runtime.arrays import Floats
from ...text.messages import InputError
from .classes import CriterionObjective, DosePainting, LetDeviation, objectives_of
from .quantities import DOSE_TIMES_LET

_POWERS = {"linear": 1, "quadratic": 2}

#: Looked up by exact type: a subclass may compute something else.
_STOCK: dict[type, Callable[[Any], Criterion]] = {
    stock.SquaredDeviation: lambda o: Quadratic(o.d_ref),
    stock.SquaredOverdosing: lambda o: Quadratic(o.d_max, "over"),
    stock.SquaredUnderdosing: lambda o: Quadratic(o.d_min, "under"),
    stock.MeanDose: lambda o: PowerMean(o.d_ref, power=_POWERS[o.f_diff]),
    # The toolkit's k is the reciprocal of Niemierko's exponent.
    stock.EUD: lambda o: PowerMean(o.eud_ref, 1 / o.k, _POWERS[o.f_diff]),
    stock.MaxDVH: lambda o: DoseVolume(o.d, 1 - o.v_max / 100, "over"),
    stock.MinDVH: lambda o: DoseVolume(o.d, o.v_min / 100, "under"),
    stock.DoseUniformity: lambda o: StandardDeviation(),
}


def criterion_for(
    objective: stock.Objective, name: str, on_grid: Callable[[], Any], grid: Grid
) -> Criterion:
    """Return the criterion for an objective."""
    numbers = [v for v in (objective.priority, *objective.parameters) if isinstance(v, float)]
    if not np.isfinite(numbers).all() or (type(objective) is stock.EUD and objective.k == 0):
        raise InputError(
            f"The objective {objective.name!r} of {name!r} has a priority or parameter "
            f"that cannot be used: {numbers}."
        )
    if type(objective) in _STOCK:
        return _STOCK[type(objective)](objective)
    if isinstance(objective, CriterionObjective):
        return objective.criterion()
    if isinstance(objective, LetDeviation):
        return Quadratic(0.0, objective.side)
    if isinstance(objective, DosePainting):
        return Painted(_painted_cube(objective.prescription, on_grid(), grid), objective.side)
    if type(objective) is stock.SquaredMimicking:
        return Painted(_mimicked_cube(objective.d_ref, grid))
    # The toolkit caches a resampled reference inside the objective, which is the caller's.
    copy = objective.model_copy(deep=True)
    copy.preprocess_image_reference_parameters(grid, on_grid().voxels)
    if objective.scenario_aware:
        return _ScenarioAware(copy)
    return _WeightedByUser(copy) if hasattr(copy, "compute_weighted") else _UnweightedByUser(copy)


def _mimicked_cube(reference: sitk.Image | tuple[Floats, Grid], grid: Grid) -> Floats:
    if isinstance(reference, sitk.Image):
        reference = sitk.GetArrayFromImage(reference), Grid.from_sitk_image(reference)
    cube = resample_array(reference[0], reference_grid=reference[1], target_grid=grid)
    return np.asarray(cube, np.float64).reshape(grid.dimensions[::-1])


def _painted_cube(image: sitk.Image, structure: GridStructure, grid: Grid) -> Floats:
    image = sitk.Cast(image, sitk.sitkFloat64)
    known = resample_image(image, sitk.sitkLinear, target_grid=grid, extrapolate=np.nan)
    inside = sitk.GetArrayFromImage(known).ravel()[structure.voxels]
    if not (np.isfinite(inside) & (inside >= 0)).all():
        raise InputError(
            f"The prescription image of {structure.name!r} must cover the whole structure with "
            "doses of 0 Gy or more. Check its origin and spacing."
        )
    # Between voxel centres the prescription is interpolated, and must not pick up the zeros that
    # usually surround the structure: each outside voxel takes the nearest inside value.
    nearest = distance_transform_edt(
        structure.cube() == 0, return_distances=False, return_indices=True
    )
    return sitk.GetArrayFromImage(known)[tuple(nearest)]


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


def target_doses(cst: StructureSet) -> dict[str, float | None]:
    """Return for each target the first dose that its objectives ask it to reach."""
    return {
        voi.name: next(filter(None, (prescription_gy(o) for o in objectives_of(voi))), None)
        for voi in cst.vois
        if voi.voi_type == "TARGET"
    }


def prescription_gy(objective: stock.Objective) -> float | None:
    """Return the dose that an objective asks a target to reach, if it names one."""
    if objective.quantity == DOSE_TIMES_LET:
        return None
    if isinstance(objective, stock.MinDVH):
        return float(objective.d)
    if getattr(objective, "is_minimum", False):
        return float(objective.dose_gy)
    if getattr(objective, "side", "both") == "over":
        return None
    for name in ("d_ref", "d_min", "eud_ref"):
        if isinstance(dose := getattr(objective, name, None), float):
            return dose
    return None


def dose_parameters(objective: stock.Objective) -> dict[str, float]:
    """Return the doses that an objective aims at. A tissue's half-response dose is no aim."""
    if objective.quantity == DOSE_TIMES_LET:
        return {}
    return {
        name: float(getattr(objective, name))
        for name, field in type(objective).model_fields.items()
        if name != "d50"
        and any(getattr(note, "kind", "") == "reference" for note in field.metadata)
    }
