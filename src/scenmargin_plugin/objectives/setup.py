"""All that a plan is made with, beside its case and its beams."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PositiveFloat

from ..dose.engine import DoseEngine
from ..model.case import Case
from ..model.errors import ErrorModel
from ..model.objective import DOSE, Objective
from ..physics.machines.base import Machine
from ..physics.spots.setup import Coverage
from ..text.messages import InputError, folded, match_name
from .modes import MODES, mode_name
from .modes.maximum import USUAL_EXPONENT, Maximum, log_sum_exp, plain_maximum, power_mean

USUAL_ALPHA_BETA_GY = 2.0
MaxApproximation = Annotated[
    Literal["logsumexp", "pnorm", "none"], BeforeValidator(lambda name: str(name).lower())
]
#: A tissue's alpha over beta, in Gy.
TissueRatio = Annotated[float, Field(ge=0.1, le=100)]
#: How much wider than the shifts a target's geometric margin is, in mm.
ExtraMargin = Annotated[float, Field(ge=0, le=50)]
Exponent = Annotated[float, Field(ge=1, le=1000)]
_MOST_RBE = 10.0


class ProblemOptions(BaseModel):
    """`make_robust` explains them."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    mode: Annotated[str, AfterValidator(lambda name: mode_name(name))] = "nominal"
    structures: list[str] | None = None
    partial_volumes: bool = False
    limit_hot_spots: bool = False
    #: Structures in which hot spots are measured against a dose of their own.
    hot_spot_levels_gy: dict[str, PositiveFloat] = {}
    ignore_idle: bool = False
    single_field: bool = False
    extra_margin_mm: ExtraMargin = 0.0
    #: These two defaults are the toolkit's. `smoothing` gives the plugin's.
    max_approximation: MaxApproximation = "logsumexp"
    p_norm: Exponent = 30.0
    alpha_beta_gy: TissueRatio | dict[str, TissueRatio] | None = None
    apply_overlap: bool = True

    @property
    def maximum(self) -> Maximum:
        choices: dict[str, Maximum] = {
            "pnorm": partial(power_mean, exponent=self.p_norm),
            "logsumexp": log_sum_exp,
            "none": plain_maximum,
        }
        return choices[self.max_approximation]

    def check_margin(self, errors: ErrorModel) -> None:
        if self.extra_margin_mm and not errors.scenarios.longest_shift_mm:
            raise InputError("extra_margin_mm lengthens the shifts, so it needs a setup error.")

    def with_modes(self, case: Case) -> list[tuple[Objective, str]]:
        """Return each objective with its mode: its own, or else the plan's."""
        if not case.objectives:
            raise InputError("No structure has an objective, so there is nothing to optimise.")
        for objective in case.objectives:
            if objective.mode and objective.mode not in MODES:
                raise InputError(
                    f"The objective {objective.name!r} has the robustness {objective.mode!r}, "
                    "which the problem 'robust_fluence' does not know."
                )
        robust = set(case.structures) - set(case.outer)
        if self.structures is not None:
            robust = {match_name(name, case.structures, "structure") for name in self.structures}
            if idle := robust - set(case.planned):
                raise InputError(
                    f"The structure {min(idle)!r} is to be robust, but has no objective."
                )
        return [
            (
                objective,
                objective.mode or (self.mode if objective.structure in robust else "nominal"),
            )
            for objective in case.objectives
        ]


def smoothing(approximation: str | None, p_norm: float | None) -> dict[str, Any]:
    """Return the two options. The default, a power mean, ignores the scale of the priorities."""
    if p_norm is not None and str(approximation or "pnorm").lower() != "pnorm":
        raise InputError("p_norm needs max_approximation = 'pnorm'.")
    if not approximation and p_norm is None:
        p_norm = USUAL_EXPONENT
    return {"max_approximation": approximation or "pnorm", "p_norm": p_norm}


def alpha_beta_table(
    given: float | Mapping[str, float], structures: Iterable[str]
) -> dict[str | None, float]:
    """Return the ratios by structure. That of all the rest is under None."""
    names = list(structures)
    return {None: USUAL_ALPHA_BETA_GY} | {
        None if folded(name) == "default" else match_name(name, names, "structure"): ratio
        for name, ratio in (given if isinstance(given, Mapping) else {"default": given}).items()
    }


@dataclass(frozen=True)
class PlanSetup:
    machine: Machine
    engine: DoseEngine
    errors: ErrorModel
    options: ProblemOptions
    #: The constant RBE, which objectives, goals and results include.
    rbe: float
    #: Those of the whole course.
    fractions: int
    #: How many fractions the weights and the doses are of: all, in the plugin's own commands.
    fractions_in_dose: int

    def with_options(self, **options: Any) -> Self:
        return replace(self, options=self.options.model_copy(update=options))

    def coverage(self, case: Case) -> Coverage:
        targets = case.covered_targets(self.options.ignore_idle)
        return Coverage(targets, self.errors.on(case.further), self.options.extra_margin_mm)


def check_rbe(rbe: float | None, quantity: str | None) -> None:
    if quantity not in (None, DOSE):
        raise InputError(f"The quantity of a whole plan can only be {DOSE!r}, not {quantity!r}.")
    if rbe is not None and not (isinstance(rbe, int | float) and 0 < rbe <= _MOST_RBE):
        raise InputError(f"The rbe must be above 0 and at most {_MOST_RBE:g}, not {rbe!r}.")
