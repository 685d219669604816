"""One objective of one structure, as a user states it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from .geometry import GridStructure

#: What an objective reads. The first has the constant RBE, and the last is the same without it.
DOSE = "physical_dose"
DOSE_TIMES_LET = "let_dose"
VARIABLE_RBE = "rbe_x_dose"
UNWEIGHTED_DOSE = "unweighted_dose"
#: The mode of an objective that reads all scenarios at once. Nobody chooses it.
ACROSS_SCENARIOS = "scenario_stack"
#: The parameters that are doses to aim at. A tissue's half-response dose is none.
_DOSES = ("d_ref", "d_max", "d_min", "d", "eud_ref", "dose_gy")


class ForeignFormula(Protocol):
    """The mathematics of an objective that only the toolkit knows, such as a user's own class."""

    @property
    def doses(self) -> Sequence[str]:
        """The names of the parameters that are doses to aim at."""

    def criterion(self, objective: "Objective", voxels: GridStructure) -> Any:
        """Return the `Criterion`, for the objective's structure on the dose grid."""


@dataclass(frozen=True)
class Objective:
    structure: str
    #: Its kind, such as "Squared Deviation".
    name: str
    #: Doses are in Gy, for as many fractions as the spot weights are.
    parameters: Mapping[str, Any]
    priority: float = 1.0
    quantity: str = DOSE
    #: Its own robustness mode. Without one, it takes the plan's.
    mode: str | None = None
    #: The parameters that the user has left to their defaults.
    defaulted: frozenset[str] = frozenset()
    foreign: ForeignFormula | None = None

    def __str__(self) -> str:
        return f"objective {self.name!r} of {self.structure!r}"

    @property
    def is_constraint(self) -> bool:
        return self.name in ("Min Dose Constraint", "Max Dose Constraint")

    @property
    def is_minimum(self) -> bool:
        return self.name == "Min Dose Constraint"

    @property
    def reads_let(self) -> bool:
        return self.quantity not in (DOSE, UNWEIGHTED_DOSE) or self.name == "LET Deviation"

    @property
    def doses_gy(self) -> dict[str, float]:
        """The parameters that are doses to aim at."""
        if self.quantity == DOSE_TIMES_LET:
            return {}
        names = self.foreign.doses if self.foreign else _DOSES
        return {name: float(value) for name, value in self.parameters.items() if name in names}

    @property
    def prescription_gy(self) -> float | None:
        """The dose that it asks a target to reach, if it names one."""
        if self.parameters.get("side") == "over":
            return None
        names = {"d_ref", "d_min", "eud_ref"}
        if self.is_minimum or "v_min" in self.parameters:
            names = {"dose_gy", "d"}
        return next((dose for name, dose in self.doses_gy.items() if name in names), None)

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        parameters = {**self.parameters, **changes}
        return replace(self, parameters=parameters, defaulted=self.defaulted.difference(changes))

    def table(self) -> dict[str, Any]:
        """Return it as a settings file has it. An image parameter stays an image."""
        table = {
            "structure": self.structure,
            "type": type_name(self.name),
            "priority": self.priority,
            **self.parameters,
        }
        if self.quantity != DOSE:
            table["quantity"] = self.quantity
        if self.mode not in (None, ACROSS_SCENARIOS):
            table["mode"] = self.mode
        return table


def type_name(name: str) -> str:
    """Return a registered name, such as "Squared Deviation", as settings files write it."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())
