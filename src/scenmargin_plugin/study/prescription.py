"""What counts as 100 % of the dose, and the goals that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..model.case import Case
from ..model.goals.goal import Goal, of_dose
from ..model.goals.syntax import parse_goal
from ..text.messages import InputError, match_name
from .levels import NO_LEVELS, DoseLevels

_DEFAULT_FLOOR = "D98 >= 95%"
_DEFAULT_CEILING = "D2 <= 107%"


@dataclass(frozen=True)
class Prescription:
    #: The main target.
    target: str
    #: The main target's dose, and that of each other target that has one of its own.
    targets_gy: dict[str, float | None]
    #: All the structures of the case.
    structures: list[str]
    #: Those of a table in `dose_gy`.
    levels: DoseLevels = NO_LEVELS

    @classmethod
    def of(cls, case: Case, target: str | None = None) -> "Prescription":
        """Read the doses that the targets' objectives name."""
        doses = {name: case.dose_of(name) for name in case.targets}
        if not doses:
            raise InputError("No structure is a target.")
        highest = max(case.planned_targets, key=lambda name: doses[name] or 0)
        main = match_name(target, doses, "target") if target else highest
        named = {name: dose for name, dose in doses.items() if dose or name == main}
        return cls(main, named, list(case.structures))

    def overruled(
        self, dose_gy: float | dict[str, float] | None, levels: DoseLevels
    ) -> "Prescription":
        """Take in the setting `dose_gy`, and the levels of its table. Other targets keep theirs."""
        given = {self.target: dose_gy} if isinstance(dose_gy, float) else {}
        return replace(self, targets_gy=self.targets_gy | levels.targets_gy | given, levels=levels)

    @property
    def setting(self) -> float | dict[str, float] | None:
        """The `dose_gy` that gives this prescription."""
        return self.levels.doses_gy or self.dose_gy

    @property
    def dose_gy(self) -> float | None:
        return self.targets_gy[self.target]

    @property
    def by_structure(self) -> dict[str, float | None]:
        """What 100 % means in each structure, the main target first. Organs follow that one."""
        names = (self.target, *self.structures)
        return {name: self.targets_gy.get(name) or self.dose_gy for name in names}

    def required_gy(self, purpose: str) -> float:
        if not self.dose_gy:
            raise InputError(f"{purpose} needs a prescription; give dose_gy.")
        return self.dose_gy

    def goals(self, texts: Sequence[str] = ()) -> list[Goal]:
        """Read some goals. A target with a dose that they pass over keeps the default ones.

        It always has a floor, since ceilings alone are best met by no dose at all.
        """
        given = [parse_goal(text, self.by_structure) for text in texts]
        ceilings = self.levels.ceilings or ({self.target: self.target} if self.dose_gy else {})
        named = {goal.structure for goal in of_dose(given)}
        floored = {goal.structure for goal in of_dose(given) if goal.at_least}
        unnamed = [part for name, part in ceilings.items() if part and not {name, part} & named]
        return [
            *given,
            *(self._goal(name, _DEFAULT_FLOOR) for name in ceilings if name not in floored),
            *(self._goal(part, _DEFAULT_CEILING) for part in unnamed),
        ]

    def _goal(self, name: str, clause: str) -> Goal:
        # A stand-in is parsed, since a structure's name may itself read like part of a goal.
        goal = parse_goal(f"it {clause}", {"it": self.by_structure[name]})
        return replace(goal, text=f"{name} {clause}", structure=name)
