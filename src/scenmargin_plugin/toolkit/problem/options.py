"""What ``prop_opt`` may hold."""

from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    field_validator,
    model_validator,
)
from pyRadPlan import Plan
from pyRadPlan.optimization.problems import PlanningProblem

from ...core.messages import InputError, explained
from ...modes import mode_name
from ...modes.maximum import USUAL_EXPONENT, Maximum, log_sum_exp, plain_maximum, power_mean
from ..objectives.quantities import DOSE

PROBLEM = "robust_fluence"

MaxApproximation = Annotated[
    Literal["logsumexp", "pnorm", "none"], BeforeValidator(lambda name: str(name).lower())
]

#: A tissue's alpha over beta, in Gy.
TissueRatio = Annotated[float, Field(ge=0.1, le=100)]

#: How much wider than the shifts a target's geometric margin is, in mm.
ExtraMargin = Annotated[float, Field(ge=0, le=50)]

#: That of pyRadPlan's own worst case, from 0.7.0 on.
TOOLKIT_P_NORM = 30.0


class RobustOptions(BaseModel):
    """All that ``prop_opt`` may hold for the robust problem. `make_robust` explains it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    problem: Literal["robust_fluence"] = "robust_fluence"
    mode: str = "nominal"
    structures: list[str] | None = None
    partial_volumes: bool = False
    limit_hot_spots: bool = False
    #: Structures in which hot spots are measured against a dose of their own.
    hot_spot_levels_gy: dict[str, PositiveFloat] = {}
    ignore_idle: bool = False
    single_field: bool = False
    #: A `Series`, which the plugin itself puts there.
    images: Any = None
    share_errors: bool = False
    extra_margin_mm: ExtraMargin = 0.0
    exponent: float = Field(default=USUAL_EXPONENT, ge=1, le=1000)
    max_approximation: MaxApproximation | None = None
    p_norm: float | None = Field(default=None, ge=1, le=1000)
    rbe: float = Field(default=1.0, gt=0, le=10)
    quantity: str | None = None
    alpha_beta_gy: TissueRatio | dict[str, TissueRatio] | None = None
    solver: Any = "scaled_lbfgs"
    max_iter: int | None = Field(default=None, ge=1)
    display: bool | None = None
    apply_overlap: bool = True
    convert_dose_objectives: bool = True

    _known_mode = field_validator("mode")(mode_name)

    @model_validator(mode="after")
    def _one_smoothing(self) -> Self:
        if self.max_approximation and self.exponent != USUAL_EXPONENT:
            raise ValueError("give either exponent or max_approximation, which takes p_norm")
        if self.p_norm and self.max_approximation != "pnorm":
            raise ValueError("p_norm needs max_approximation = 'pnorm'")
        return self

    @property
    def maximum(self) -> Maximum:
        choices: dict[str | None, Maximum] = {
            None: partial(power_mean, exponent=self.exponent),
            "pnorm": partial(power_mean, exponent=self.p_norm or TOOLKIT_P_NORM),
            "logsumexp": log_sum_exp,
            "none": plain_maximum,
        }
        return choices[self.max_approximation]

    @classmethod
    def of(cls, pln: Plan) -> "RobustOptions":
        with explained("prop_opt"):
            options = cls(**pln.prop_opt)
        default = PlanningProblem.default_quantities[pln.radiation_mode]
        quantity = options.quantity or (default if options.convert_dose_objectives else DOSE)
        if quantity != DOSE:
            raise InputError(
                f"A plan with {pln.radiation_mode} asks for the quantity {quantity!r}, which the "
                f"robust problem does not take for a whole plan. Give it quantity={DOSE!r}, if "
                "need be with a constant rbe."
            )
        return options
