"""From an objective to the criterion that it stands for, and to the quantity that it reads."""

from collections.abc import Callable

import numpy as np
import SimpleITK as sitk
from scipy.ndimage import distance_transform_edt

from ..dose.let import DoseTimesLet, LetExcess, LetQuantity, VariableRbeDose
from ..model.case import Case
from ..model.geometry import GridStructure
from ..model.itk import as_image
from ..model.objective import DOSE, DOSE_TIMES_LET, VARIABLE_RBE, Objective
from ..runtime.arrays import Floats
from ..text.messages import InputError
from .criteria.base import Criterion
from .criteria.dvh import DoseVolume
from .criteria.quadratic import Painted, Quadratic
from .criteria.response import Complication, TumourControl
from .criteria.statistics import PowerMean, StandardDeviation
from .setup import PlanSetup, alpha_beta_table

_POWERS = {"linear": 1, "quadratic": 2}
#: By an objective's name, what takes its parameters.
CRITERIA: dict[str, Callable[..., Criterion]] = {
    "Squared Deviation": lambda d_ref: Quadratic(d_ref),
    "Squared Overdosing": lambda d_max: Quadratic(d_max, "over"),
    "Squared Underdosing": lambda d_min: Quadratic(d_min, "under"),
    "Mean Dose": lambda d_ref, f_diff: PowerMean(d_ref, power=_POWERS[f_diff]),
    # The toolkit's k is the reciprocal of Niemierko's exponent.
    "EUD": lambda eud_ref, k, f_diff: PowerMean(eud_ref, 1 / k, _POWERS[f_diff]),
    "Max DVH": lambda d, v_max: DoseVolume(d, 1 - v_max / 100, "over"),
    "Min DVH": lambda d, v_min: DoseVolume(d, v_min / 100, "under"),
    "Dose Uniformity": StandardDeviation,
    "Generalized EUD": lambda eud_ref, a, side: PowerMean(eud_ref, a, side=side),
    "Poisson TCP": lambda d50, gamma: TumourControl(d50, gamma),
    "Relative Seriality NTCP": lambda d50, gamma, seriality: Complication(d50, gamma, seriality),
    "LET Deviation": lambda let_ref, side: Quadratic(0.0, side),
}


def criterion_of(objective: Objective, voxels: Callable[[], GridStructure]) -> Criterion:
    """`voxels` gives its structure on the dose grid, which only some objectives need."""
    parameters = objective.parameters
    numbers = [v for v in (objective.priority, *parameters.values()) if isinstance(v, float)]
    if not np.isfinite(numbers).all() or (objective.name == "EUD" and parameters["k"] == 0):
        raise InputError(
            f"The {objective} has a priority or parameter that cannot be used: {numbers}."
        )
    if objective.foreign:
        return objective.foreign.criterion(objective, voxels())
    if objective.name == "Dose Painting":
        return Painted(_painted_cube(parameters["prescription"], voxels()), parameters["side"])
    return CRITERIA[objective.name](**parameters)


def _painted_cube(image: sitk.Image, structure: GridStructure) -> Floats:
    onto = as_image(structure.mask().view(np.uint8), structure.grid)
    known = sitk.Resample(image, onto, sitk.Transform(), sitk.sitkLinear, np.nan, sitk.sitkFloat64)
    cube = sitk.GetArrayFromImage(known)
    inside = cube.ravel()[structure.voxels]
    if not (np.isfinite(inside) & (inside >= 0)).all():
        raise InputError(
            f"The prescription image of {structure.name!r} must cover the whole structure with "
            "doses of 0 Gy or more. Check its origin and spacing."
        )
    # Between voxel centres the prescription is interpolated, and must not pick up the zeros that
    # usually surround the structure: each outside voxel takes the nearest inside value.
    nearest = distance_transform_edt(~structure.mask(), return_distances=False, return_indices=True)
    return cube[tuple(nearest)]


def quantity_of(objective: Objective, case: Case, setup: PlanSetup) -> LetQuantity | None:
    """Return None for the dose."""
    if not objective.reads_let:
        return None
    asks = f"The {objective} asks for the quantity {objective.quantity!r}"
    is_deviation = objective.name == "LET Deviation"
    if is_deviation and objective.quantity != DOSE:
        raise InputError(f"{asks}, but has its own. Leave the quantity out.")
    if objective.quantity not in (DOSE, DOSE_TIMES_LET, VARIABLE_RBE):
        raise InputError(
            f"{asks}. The robust problem takes {DOSE!r}, {DOSE_TIMES_LET!r} and {VARIABLE_RBE!r}; "
            "for the LET itself, there is the objective 'LET Deviation'."
        )
    ratios_gy = setup.options.alpha_beta_gy
    if objective.quantity == VARIABLE_RBE and ratios_gy is None:
        raise InputError(f"{asks}. Give alpha_beta_gy, and it reads the dose under McNamara's RBE.")
    setup.machine.check_has_let(objective.quantity == VARIABLE_RBE)
    if not setup.engine.gives_let:
        raise InputError(
            f"The {objective} reads the LET, which needs beam tables, or a dij of the toolkit's "
            "with calc_let."
        )
    if is_deviation:
        return LetExcess(objective.parameters["let_ref"])
    if objective.quantity == DOSE_TIMES_LET:
        return DoseTimesLet(setup.rbe)
    ratios = alpha_beta_table(ratios_gy or {}, case.structures)
    ratio = ratios.get(objective.structure, ratios[None])
    return VariableRbeDose(ratio, setup.fractions_in_dose, setup.rbe)
