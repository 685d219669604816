"""What ``prop_opt`` may hold."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator
from pyRadPlan import Plan
from pyRadPlan.optimization.problems import PlanningProblem

from ...core.messages import InputError, explained
from ...modes import mode_name

PROBLEM = "robust_fluence"


class RobustOptions(BaseModel):
    """All that ``prop_opt`` may hold for the robust problem. `make_robust` explains it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    problem: Literal["robust_fluence"] = "robust_fluence"
    mode: str = "nominal"
    structures: list[str] | None = None
    partial_volumes: bool = False
    limit_hot_spots: bool = False
    ignore_idle: bool = False
    single_field: bool = False
    #: A `Series`, which the plugin itself puts there.
    images: Any = None
    share_errors: bool = False
    #: How much wider than the shifts a target's geometric margin is. Matching coverage sets it.
    extra_margin_mm: float = Field(default=0.0, ge=0, le=50)
    exponent: float = Field(default=10.0, ge=1, le=1000)
    rbe: float = Field(default=1.0, gt=0, le=10)
    quantity: str | None = None
    solver: Any = "scaled_lbfgs"
    max_iter: int | None = Field(default=None, ge=1)
    display: bool | None = None
    apply_overlap: bool = True
    convert_dose_objectives: bool = True

    _known_mode = field_validator("mode")(mode_name)

    @classmethod
    def of(cls, pln: Plan) -> "RobustOptions":
        with explained("prop_opt"):
            options = cls(**pln.prop_opt)
        default = PlanningProblem.default_quantities[pln.radiation_mode]
        if options.quantity or options.convert_dose_objectives:
            check_quantity(options.quantity or default, f"A plan with {pln.radiation_mode}")
        return options


def check_quantity(quantity: str, asker: str) -> None:
    if quantity != "physical_dose":
        raise InputError(
            f"{asker} asks for the quantity {quantity!r}, which the robust problem cannot "
            "differentiate correctly. Only quantity='physical_dose' is supported, if need be with "
            "a constant rbe."
        )
