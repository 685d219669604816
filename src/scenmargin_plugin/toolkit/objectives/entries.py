"""Objectives as the tables of a settings or phantom file."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pydantic import ConfigDict
from pyRadPlan.optimization import objectives as stock

from ...model.itk import read_image
from ...model.objective import ACROSS_SCENARIOS, Objective, type_name
from ...objectives.modes import mode_name
from ...text.files import located
from ...text.keys import Table, with_known_keys
from ...text.messages import explained, match_name
from .convert import objective_from


class ObjectiveEntry(Table):
    """One ``[[objectives]]`` table. Its other keys are the objective's parameters."""

    model_config = ConfigDict(extra="allow")

    structure: str
    type: str
    mode: str | None = None

    def build(self, structures: Iterable[str], folder: Path) -> Objective:
        """Return the objective, once its class has checked it. Images are sought in `folder`."""
        structure = match_name(self.structure, structures, "structure")
        kinds = {type_name(n): kind for n, kind in stock.get_available_objectives().items()}
        kind = kinds[match_name(type_name(self.type), kinds, "objective type")]
        known = [name for name in kind.model_fields if name != "name"]
        values = {}
        for key, value in with_known_keys(self.model_extra or {}, known).items():
            name = match_name(key, known, f"parameter of {self.type!r}:")
            values[name] = (
                read_image(located(folder, str(value))) if _is_image(kind, name) else value
            )
        with explained(f"The objective {self.type!r} of {self.structure!r}"):
            objective = objective_from(kind(**values), structure)
        if not self.mode or objective.mode == ACROSS_SCENARIOS:
            return objective
        return replace(objective, mode=mode_name(self.mode))


def _is_image(kind: type[stock.Objective], name: str) -> bool:
    return any(
        getattr(note, "kind", "") == "image_reference" for note in kind.model_fields[name].metadata
    )
