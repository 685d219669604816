"""All that a plan is made with, beside its case and its beams."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ..dose.engine import DoseEngine
from ..model.case import Case
from ..model.errors import ErrorModel
from ..model.objective import DOSE
from ..physics.machines.base import Machine
from ..physics.spots.setup import Coverage
from ..text.messages import InputError
from .options import ProblemOptions

_MOST_RBE = 10.0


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
