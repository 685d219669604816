"""The plans that a run keeps on its way, so that the same command can carry on after a kill."""

import hashlib
import json
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation

from ..settings.settings import CourseSettings, GoalSettings, OutputSettings, keys_of
from ..study.plan import SpotPlan
from ..study.study import Study, as_json
from ..text.files import FORMAT_VERSION
from ..text.messages import InputError, notify
from ..toolkit.anatomy import region_of
from ..toolkit.beamlets import spot_rows
from ..toolkit.case import position_of
from ..toolkit.density import as_tables, overrides_of
from ..toolkit.machines.plans import machine_of
from ..toolkit.objectives.quantities import VARIABLE_RBE
from . import archive
from .folder import atomic_file


def digest(*facts: object) -> str:
    return hashlib.sha256(as_json(facts).encode()).hexdigest()[:16]


def fingerprint(study: Study) -> str:
    """Return a digest of all that decides a mode's weights."""
    settings, ct, idle = study.settings, study.case.ct, {"mode", "modes", *keys_of(OutputSettings)}
    if not (
        settings.meet_goals
        or settings.match_coverage
        or settings.monte_carlo
        or settings.chooses_beams
    ):
        idle |= keys_of(GoalSettings, CourseSettings)
    quantities = {table.get("quantity") for table in study.record["objectives"]}
    if VARIABLE_RBE in quantities or (settings.chooses_beams and study.judges_variable_rbe):
        idle.remove("alpha_beta_gy")
    return digest(
        version("scenmargin-plugin"),
        {key: value for key, value in study.record.items() if key not in idle},
        settings.chooses_beams and study.leading_mode,
        machine_of(study.pln).label,
        [ct.cube_hu, position_of(ct), as_tables(overrides_of(ct))],
        [
            (voi.name, voi.voi_type, voi.overlap_priority, it.low, it.mask.shape, it.mask)
            for voi in study.case.cst.vois
            for it in [region_of(voi)]
        ],
        [
            (image.hu, image.warp.vectors, [(it.low, it.mask) for it in image.regions.values()])
            for image in study.images.images
        ],
        [(plan.weights, *map(spot_rows, plan.stf.beams)) for plan in study.plans.values()],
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

    def load(self, name: str, stf: SteeringInformation) -> SpotPlan | None:
        if not (kept := self.load_numbers(name, "weights", "solve", "history", "scale")):
            return None
        weights, solve, history, scale = kept
        return SpotPlan(stf, weights, json.loads(str(solve)), history, float(scale))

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
                np.savez(stream, format_version=FORMAT_VERSION, **numbers)
        for step in self.files(f"{name}.*-{self.fingerprint}"):
            step.unlink()
