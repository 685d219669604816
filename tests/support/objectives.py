"""Objectives of every kind for the box, and plans in other modes."""

from typing import Literal

import numpy as np
import SimpleITK as sitk
from pyRadPlan.optimization import objectives as stock

import scenmargin_plugin as sm

from support import with_objectives


def in_mode(pln, mode, *structures, **prop_opt):
    pln = sm.make_robust(pln, mode, pln.scenarios, structures or None)
    pln.prop_opt |= prop_opt
    return pln


def gradient_image(ct):
    image = sitk.GetImageFromArray(np.broadcast_to(60 + 0.5 * ct.x, ct.size[::-1]).copy())
    image.CopyInformation(ct.cube_hu)
    return image


def all_stock_objectives(ct, cst):
    return with_objectives(
        cst,
        CTV=[
            stock.SquaredDeviation(d_ref=60, priority=100),
            stock.SquaredUnderdosing(d_min=58, priority=50),
            stock.MinDVH(d=59, v_min=95, priority=10),
            stock.DoseUniformity(priority=20),
            stock.SquaredMimicking(d_ref=gradient_image(ct), priority=5),
        ],
        Cord=[
            stock.MaxDVH(d=5, v_max=30, priority=3),
            stock.EUD(k=0.2, priority=0.2),
            stock.MeanDose(f_diff="linear"),
        ],
        Body=[stock.SquaredOverdosing(d_max=10, priority=20)],
    )


class Quartic(stock.Objective):
    name: Literal["Quartic"] = "Quartic"

    def compute_objective(self, values):
        return np.mean((values - 60) ** 4)

    def compute_gradient(self, values):
        return 4 * (values - 60) ** 3 / len(values)


class WeightedQuartic(Quartic):
    def compute_weighted(self, dose, weights, volume):
        penalty = (dose - 60) ** 4 / volume
        return weights @ penalty, 4 * weights * (dose - 60) ** 3 / volume, penalty
