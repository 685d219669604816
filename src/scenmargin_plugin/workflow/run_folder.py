"""The folder of a plan or a comparison: what it keeps on the way, and what it holds at the end."""

import json
import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.load import PathLike
from ..core.messages import InputError, notify
from ..core.text import FORMAT_VERSION
from ..evaluation.results import Results
from ..runs import archive
from ..runs.export import Sources
from ..runs.files import CONFIG, RESULT, plan_folder, planned_names, read_result, write_plans
from ..runs.folder import atomic_file, check_free, claimed, listed_in_seal, staged
from .assessment import Finished
from .imported import IMPORTED
from .settings import Settings
from .setup import Setup
from .starter import found_config

logger = logging.getLogger(__name__)

_KEPT = "solved"


def claimed_if_any(out: PathLike | None) -> AbstractContextManager[None]:
    return nullcontext() if out is None else claimed(Path(out))


def check_inputs_stay(replaced: Sequence[Path], config: Path | None, settings: Settings) -> None:
    gone = {path.resolve() for path in replaced}
    inputs = [(config, "settings"), (settings.plan, "plan")]
    for path, kind in (*inputs, *((dose, "reference") for dose in settings.reference_dose)):
        if path and path.resolve() in gone:
            raise InputError(
                f"This run would replace its own {kind}, {path}. Choose another folder."
            )


class RunFolder:
    """Each solved mode is kept under ``solved/``, named after the inputs that gave it.

    So is each step of a search, as ``mode.step``, until that has ended. Nothing else is touched
    until the whole run is ready, so a run that fails loses nothing. The folder must be `claimed`.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        setup: Setup,
        record: dict[str, Any],
        modes: Sequence[str],
        overwrite: bool,
    ) -> None:
        self._path, self._kind, self._fingerprint = path, kind, setup.fingerprint
        self._setup = setup
        self._done = False
        kept = list((path / _KEPT).glob("*.npz"))
        if not overwrite and any(not self._is_own(file) for file in kept):
            raise InputError(
                f"{path} holds a run whose case or settings differ from these. Choose another "
                "folder, or pass --overwrite."
            )
        if not overwrite and kind == "comparison" and kept and (path / RESULT).exists():
            self._done = read_result(path)["settings"] == record
        # Files beside kept modes, without the result that seals them, are from a write cut short.
        resumed = bool(kept) and not (path / RESULT).exists()
        self._steered = modes if setup.settings.meet_goals else []
        configs = list(map(self._config, self._steered))
        names = planned_names(kind, [*modes, *[IMPORTED] * bool(setup.imported)])
        check_free(path, [*names, *configs], overwrite or resumed or self._done)
        replaced = [path / name for name in (*configs, *listed_in_seal(path))]
        check_inputs_stay(replaced, setup.config, setup.settings)

    def _config(self, mode: str) -> str:
        return (plan_folder(Path(), self._kind, mode) / CONFIG).as_posix()

    def _is_own(self, file: Path) -> bool:
        return file.stem.endswith(self._fingerprint)

    def _file(self, mode: str) -> Path:
        return self._path / _KEPT / f"{mode}-{self._fingerprint}.npz"

    def kept(self, mode: str) -> Finished | None:
        if not (file := self._file(mode)).exists():
            return None
        try:
            with archive.opened(file) as stored:
                solve = json.loads(str(stored["solve"]))
                return Finished(stored["weights"], solve, stored["history"], float(stored["scale"]))
        except InputError:
            notify(f"{file} is damaged, so {mode} is solved again.")
            return None

    def keep(self, mode: str, plan: Finished) -> None:
        with atomic_file(self._file(mode)) as stream:
            solve = json.dumps(plan.solve)
            np.savez(
                stream,
                format_version=FORMAT_VERSION,
                weights=plan.weights,
                history=plan.history,
                scale=plan.scale,
                solve=solve,
            )
        for step in (self._path / _KEPT).glob(f"{mode}.*-{self._fingerprint}.npz"):
            step.unlink()

    def publish(self, results: Results, sources: Sources) -> None:
        if self._done:
            logger.info("%s already holds this comparison", self._path)
            return
        logger.info("Writing %s", self._path)
        with staged(self._path) as staging:
            for mode in self._steered:
                (file := staging / self._config(mode)).parent.mkdir(exist_ok=True)
                objectives = results.plans[mode].solve["search"]["objectives"]
                file.write_text(found_config(self._setup, mode, objectives), "utf-8")
            write_plans(staging, self._kind, results, sources)
        for file in (self._path / _KEPT).glob("*.npz"):
            if not self._is_own(file):
                with suppress(OSError):  # The run is whole without that.
                    file.unlink()
        if (self._path / "evaluation" / RESULT).exists():
            notify(f"{self._path / 'evaluation'} is of the earlier run. Evaluate again.")
