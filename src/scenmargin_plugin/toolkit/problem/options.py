"""What ``prop_opt`` may hold."""

from functools import partial
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    field_validator,
)
from pyRadPlan import Plan

from ...objectives.modes import mode_name
from ...objectives.modes.maximum import Maximum, log_sum_exp, plain_maximum, power_mean
from ...text.messages import explained
from ..objectives.quantities import constant_model

PROBLEM = "robust_fluence"

MaxApproximation = Annotated[
    Literal["logsumexp", "pnorm", "none"], BeforeValidator(lambda name: str(name).lower())
]

#: A tissue's alpha over beta, in Gy.
TissueRatio = Annotated[float, Field(ge=0.1, le=100)]

#: How much wider than the shifts a target's geometric margin is, in mm.
ExtraMargin = Annotated[float, Field(ge=0, le=50)]

Exponent = Annotated[float, Field(ge=1, le=1000)]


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
    #: A `FurtherImages`, which the plugin itself puts there.
    images: Any = None
    share_errors: bool = False
    extra_margin_mm: ExtraMargin = 0.0
    #: These two defaults are the toolkit's. `make_robust` sets others.
    max_approximation: MaxApproximation = "logsumexp"
    p_norm: Exponent = 30.0
    alpha_beta_gy: TissueRatio | dict[str, TissueRatio] | None = None
    solver: Any = "scaled_lbfgs"
    max_iter: int | None = Field(default=None, ge=1)
    display: bool | None = None
    apply_overlap: bool = True
    convert_dose_objectives: bool = True
    #: The toolkit's problem takes these two, and they change no plan.
    evaluate_all_scenarios: bool = False
    bypass_objective_jacobian: bool = True

    @field_validator("mode")
    @classmethod
    def _known_mode(cls, mode: str) -> str:
        return mode_name(mode)

    @property
    def maximum(self) -> Maximum:
        choices: dict[str, Maximum] = {
            "pnorm": partial(power_mean, exponent=self.p_norm),
            "logsumexp": log_sum_exp,
            "none": plain_maximum,
        }
        return choices[self.max_approximation]

    @classmethod
    def of(cls, pln: Plan) -> "RobustOptions":
        constant_model(pln)
        with explained("prop_opt"):
            return cls(**pln.prop_opt)
