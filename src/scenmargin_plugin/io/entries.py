"""Objectives as the tables of a settings or phantom file."""

import re
from pathlib import Path
from typing import Any

from pydantic import ConfigDict
from pyRadPlan import StructureSet
from pyRadPlan.optimization.objectives import Objective, get_available_objectives

from ..model.itk import read_image
from ..text.files import located
from ..text.keys import Table, with_known_keys
from ..text.messages import explained, match_name
from ..toolkit.objectives.robustness import mode_of, with_mode


class ObjectiveEntry(Table):
    """One ``[[objectives]]`` table. Its other keys are the objective's parameters."""

    model_config = ConfigDict(extra="allow")

    structure: str
    type: str
    mode: str | None = None

    def build(self, folder: Path) -> Objective:
        """Make the objective; image files are sought from `folder`."""
        kinds = {type_name(n): kind for n, kind in get_available_objectives().items()}
        kind = kinds[match_name(type_name(self.type), kinds, "objective type")]
        known = [name for name in kind.model_fields if name != "name"]
        values = {}
        for key, value in with_known_keys(self.model_extra or {}, known).items():
            name = match_name(key, known, f"parameter of {self.type!r}:")
            values[name] = (
                read_image(located(folder, str(value))) if _is_image(kind, name) else value
            )
        with explained(f"The objective {self.type!r} of {self.structure!r}"):
            objective = kind(**values)
            return with_mode(objective, self.mode) if self.mode else objective


def type_name(name: str) -> str:
    """Return a registered name, such as "Squared Deviation", as settings files write it."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _is_image(kind: type[Objective], name: str) -> bool:
    return any(
        getattr(note, "kind", "") == "image_reference" for note in kind.model_fields[name].metadata
    )


def entry_of(structure: str, objective: Objective) -> dict[str, Any]:
    """Return an objective's table. An image parameter stays an image."""
    mode = None if objective.scenario_aware else mode_of(objective)
    parameters = [
        name
        for name in type(objective).model_fields
        if name not in ("name", "priority", "quantity", "robustness")
    ]
    return {
        "structure": structure,
        "type": type_name(objective.name),
        "priority": objective.priority,
        **{name: getattr(objective, name) for name in parameters},
        **({} if objective.quantity == "physical_dose" else {"quantity": objective.quantity}),
        **({"mode": mode} if mode else {}),
    }


def with_objectives(cst: StructureSet, entries: list[ObjectiveEntry], folder: Path) -> StructureSet:
    """Return a structure set that has these objectives and no others."""
    objectives: dict[str, list[Objective]] = {voi.name: [] for voi in cst.vois}
    for entry in entries:
        objectives[match_name(entry.structure, objectives, "structure")].append(entry.build(folder))
    vois = [voi.model_copy(update={"objectives": objectives[voi.name]}) for voi in cst.vois]
    return cst.model_copy(update={"vois": vois})
