"""The plans that a run keeps on its way, so that the same command can carry on after a kill."""

import hashlib
import json
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..model.materials import as_tables
from ..model.objective import VARIABLE_RBE
from ..physics.spots.spots import Spots
from ..settings.settings import CourseSettings, GoalSettings, OutputSettings, keys_of
from ..solver.plan import SpotPlan
from ..study.study import Study, as_json
from ..text.messages import InputError, notify
from . import archive
from .folder import atomic_file


def digest(*facts: object) -> str:
    return hashlib.sha256(as_json(facts).encode()).hexdigest()[:16]


def fingerprint(study: Study) -> str:
    """Return a digest of all that decides a mode's weights."""
    settings, case, idle = study.settings, study.case, {"mode", "modes", *keys_of(OutputSettings)}
    if not (
        settings.meet_goals
        or settings.match_coverage
        or study.by_monte_carlo
        or settings.chooses_beams
    ):
        idle |= keys_of(GoalSettings, CourseSettings)
    quantities = {objective.quantity for objective in case.objectives}
    if VARIABLE_RBE in quantities or (settings.chooses_beams and study.judges_variable_rbe):
        idle.remove("alpha_beta_gy")
    return digest(
        version("scenmargin-plugin"),
        {key: value for key, value in study.record.items() if key not in idle},
        settings.chooses_beams and study.leading_mode,
        # The wider margins that it tries bring more spots, for every mode.
        bool(settings.match_coverage) and "geometric_margin" in study.modes,
        study.setup.machine.label,
        [case.grid, case.hu, case.position, as_tables(case.density_overrides)],
        [
            (
                name,
                it.type,
                it.overlap_priority,
                it.region.low,
                it.region.mask.shape,
                it.region.mask,
            )
            for name, it in case.structures.items()
        ],
        [
            (image.hu, image.warp.vectors, [(it.low, it.mask) for it in image.regions.values()])
            for image in study.images.images
        ],
        [(plan.weights, plan.spots.array) for plan in (study.earlier | study.plans).values()],
    )


class Checkpoints:
    """Each solved mode lies under ``solved/``, named after the inputs that gave it.

    So does each step of a search, as ``mode.step``, until that has ended; and likewise the choice
    of beams and its trials. A run without a folder keeps nothing.
    """

    def __init__(self, folder: Path | None, study: Study) -> None:
        self._folder = folder / "solved" if folder and study.modes else None
        self.fingerprint = fingerprint(study) if self._folder else ""

    def files(self, pattern: str = "*") -> list[Path]:
        return list(self._folder.glob(f"{pattern}.npz")) if self._folder else []

    def of_other_runs(self) -> list[Path]:
        return [file for file in self.files() if not file.stem.endswith(self.fingerprint)]

    def remove_others(self) -> None:
        for file in self.of_other_runs():
            with suppress(OSError):  # The run is whole without that.
                file.unlink()

    def load(self, name: str, spots: Spots) -> SpotPlan | None:
        if not (kept := self.load_numbers(name, "weights", "solve", "history", "scale")):
            return None
        weights, solve, history, scale = kept
        return SpotPlan(spots, weights, json.loads(str(solve)), history, float(scale))

    def save(self, name: str, plan: SpotPlan) -> None:
        numbers = {key: getattr(plan, key) for key in ("weights", "history", "scale")}
        self.save_numbers(name, solve=json.dumps(plan.solve), **numbers)

    def load_numbers(self, name: str, *keys: str) -> list[Any]:
        """Return what is kept under some keys, or else an empty list."""
        for file in self.files(f"{name}-{self.fingerprint}"):
            try:
                with archive.opened(file) as stored:
                    return [stored[key] for key in keys]
            except InputError:
                notify(f"{file} is damaged, so {name} is solved again.")
        return []

    def save_numbers(self, name: str, **numbers: Any) -> None:
        if self._folder:
            with atomic_file(self._folder / f"{name}-{self.fingerprint}.npz") as stream:
                np.savez(stream, format_version=archive.NEWEST, **numbers)
        for step in self.files(f"{name}.*-{self.fingerprint}"):
            step.unlink()
