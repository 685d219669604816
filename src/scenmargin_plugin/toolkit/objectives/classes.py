"""The objective classes that the plugin registers."""

from typing import Annotated, Any, Literal, NoReturn

import numpy as np
import SimpleITK as sitk
from pydantic import ConfigDict, Field, field_validator
from pyRadPlan.optimization.objectives import (
    Objective,
    SquaredMimicking,
)
from pyRadPlan.optimization.objectives._objective import ParameterMetadata

from ...objectives.criteria.quadratic import Side
from ...objectives.translation import CRITERIA
from ...runtime.arrays import Floats
from ...text.messages import InputError, notify

_DOSE = ParameterMetadata(kind="reference")
_NUMBER = ParameterMetadata()

ObjectiveDose = Annotated[float, Field(ge=0), _DOSE]
HalfResponseDose = Annotated[float, Field(gt=0), _DOSE]
ResponseSlope = Annotated[float, Field(gt=0, le=50), _NUMBER]


class _PluginObjective(Objective):
    model_config = ConfigDict(allow_inf_nan=False)

    def to_matrad(self, context: str = "mat-file") -> dict[str, Any] | None:
        notify(f"The objective {self.name!r} cannot be written to a matRad file, and is left out.")
        return None


class CriterionObjective(_PluginObjective):
    """An objective that is one criterion. It works in the toolkit's own problem too."""

    def compute_objective(self, values: Floats) -> Floats:
        return np.asarray(self._unweighted(values).value)

    def compute_gradient(self, values: Floats) -> Floats:
        return self._unweighted(values).by_dose

    def _unweighted(self, values: Floats) -> Any:
        criterion = CRITERIA[self.name](**{key: getattr(self, key) for key in self.parameter_names})
        return criterion.score(np.asarray(values, float), np.ones(len(values)), len(values))


class GeneralizedEUD(CriterionObjective):
    """The squared distance of Niemierko's EUD, ``mean(dose**a) ** (1/a)``, from `eud_ref`.

    `side` says which way is penalised: "both", "over" (for an organ) or "under" (for a target).
    """

    name: Literal["Generalized EUD"] = "Generalized EUD"
    eud_ref: ObjectiveDose = 0.0
    a: Annotated[float, _NUMBER] = 3.5
    side: Annotated[Side, ParameterMetadata(kind=["both", "under", "over"])] = "both"

    @field_validator("a")
    @classmethod
    def _not_zero(cls, a: float) -> float:
        if a == 0:
            raise ValueError("the EUD exponent must not be 0")
        return a


class PoissonTCP(CriterionObjective):
    """Minus the logarithm of the Poisson tumour control probability.

    A uniform dose of `d50` controls half of the tumours; `gamma` is the normalised slope.
    """

    name: Literal["Poisson TCP"] = "Poisson TCP"
    d50: HalfResponseDose = 50.0
    gamma: ResponseSlope = 2.0


class SerialityNTCP(CriterionObjective):
    """Minus the logarithm of the chance of no complication, in the relative-seriality model."""

    name: Literal["Relative Seriality NTCP"] = "Relative Seriality NTCP"
    d50: HalfResponseDose = 65.0
    gamma: ResponseSlope = 2.0
    seriality: Annotated[float, Field(gt=0), _NUMBER] = 1.0


class RobustProblemOnly(_PluginObjective):
    """Refuses the toolkit's own problem, which would take it for an ordinary nominal objective."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"The objective {self.name!r} needs the robust problem, but the plan asks for the "
            'toolkit\'s own. Add the line pln.prop_opt = {"problem": "robust_fluence"}.'
        )

    preprocess_image_reference_parameters = compute_objective = compute_gradient = _refuse


class DosePainting(RobustProblemOnly):
    """The squared distance from a prescription image, in Gy, that moves with the patient."""

    name: Literal["Dose Painting"] = "Dose Painting"
    prescription: Annotated[sitk.Image, ParameterMetadata(kind="image_reference")] = Field(
        default_factory=lambda: SquaredMimicking().d_ref
    )
    side: Annotated[Side, ParameterMetadata(kind=["both", "under", "over"])] = "both"


class LetDeviation(RobustProblemOnly):
    """The mean square of ``dose * (LETd - let_ref)``, with the LET in keV/µm.

    `side` says which way is penalised: "over" (for an organ), "under" (for a target) or "both".
    """

    name: Literal["LET Deviation"] = "LET Deviation"
    let_ref: Annotated[float, Field(ge=0), _NUMBER] = 3.0
    side: Annotated[Side, ParameterMetadata(kind=["both", "under", "over"])] = "over"


class MinDoseConstraint(RobustProblemOnly):
    """No voxel gets less than `dose_gy`, in any scenario that the mode reads."""

    name: Literal["Min Dose Constraint"] = "Min Dose Constraint"
    dose_gy: ObjectiveDose = 0.0


class MaxDoseConstraint(RobustProblemOnly):
    """No voxel gets more than `dose_gy`, in any scenario that the mode reads."""

    name: Literal["Max Dose Constraint"] = "Max Dose Constraint"
    dose_gy: ObjectiveDose = 60.0


OBJECTIVES = (
    GeneralizedEUD,
    PoissonTCP,
    SerialityNTCP,
    DosePainting,
    LetDeviation,
    MinDoseConstraint,
    MaxDoseConstraint,
)
