"""A starting point and a unit for each spot weight, both free of the problem's own scales.

The units are Jacobi's preconditioner: with D the dose operator and h the objective's curvature in
each row, spot j has the curvature ``sum_i D_ij**2 * h_i``.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from ..objectives.formulation import ObjectiveFunction
from ..runtime.arrays import Floats
from ..text.messages import InputError

#: The starting point's highest dose is first sought among these.
_LEVELS_GY = np.geomspace(1e-5, 1e6, 23)

#: The step over which curvature is measured, as a share of the highest dose. It is wide, so that
#: a voxel which is about to meet a one-sided penalty already counts.
_CURVATURE_STEP = 0.03


def uniform_start(objective: ObjectiveFunction) -> Floats:
    """Return equal weights at the level that suits the objective best."""
    ones = np.ones(objective.operator.n_spots)
    dose = objective.operator.forward(ones)
    peak = dose.sum(axis=0).max()
    if not peak > 0:
        raise InputError("No spot gives dose to any structure that has an objective.")

    def value(log_dose: float) -> float:
        return objective.of_dose(dose * (np.exp(log_dose) / peak))[0]

    levels = np.log(_LEVELS_GY)
    best = levels[np.nanargmin([value(level) for level in levels])]
    step = levels[1] - levels[0]
    found = minimize_scalar(value, bounds=(best - step, best + step), options={"xatol": 0.01})
    return ones * (np.exp(found.x) / peak)


def spot_units(objective: ObjectiveFunction, weights: Floats, value: float) -> Floats:
    """Return for each spot a weight in whose unit ``objective / value`` has curvature near 1."""
    dose = objective.operator.forward(weights)
    peak = dose.sum(axis=0).max()
    if not peak > 0:
        return np.ones_like(weights)
    step = _CURVATURE_STEP * peak / len(dose)
    above = objective.of_dose(dose + step)[1].total_gradient
    below = objective.of_dose(np.maximum(dose - step, 0))[1].total_gradient
    # The second part gives a criterion that is linear in dose a scale too.
    curvature = np.abs(above - below) / (2 * _CURVATURE_STEP * peak) + np.abs(above) / (10 * peak)
    diagonal = objective.operator.adjoint(np.broadcast_to(curvature, dose.shape), squared=True)
    if not diagonal.any():
        return np.full_like(weights, weights.max())
    return np.sqrt(value / (diagonal + 1e-3 * diagonal.mean()))
