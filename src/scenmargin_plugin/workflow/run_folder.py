"""The folder of a plan or a comparison: what it keeps on the way, and what it holds at the end."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyRadPlan import SteeringInformation

from ..cases.text import FORMAT_VERSION
from ..core.messages import InputError
from ..evaluation.results import Results
from ..runs import archive
from ..runs.files import RESULT, planned_names, read_result, write_plans
from ..runs.folder import atomic_file, check_free, staged
from ..toolkit.case import Case
from .assessment import Finished

logger = logging.getLogger(__name__)

_KEPT = "solved"


class RunFolder:
    """Each solved mode is kept under ``solved/``, named after the inputs that gave it.

    Nothing else is touched until the whole run is ready, so a run that fails loses nothing.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        fingerprint: str,
        record: dict[str, Any],
        modes: Sequence[str],
        overwrite: bool,
    ) -> None:
        self._path, self._kind, self._fingerprint = path, kind, fingerprint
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
        check_free(path, planned_names(kind, modes), overwrite or resumed or self._done)

    def _is_own(self, file: Path) -> bool:
        return file.stem.endswith(self._fingerprint)

    def _file(self, mode: str) -> Path:
        return self._path / _KEPT / f"{mode}-{self._fingerprint}.npz"

    def kept(self, mode: str) -> Finished | None:
        if not self._file(mode).exists():
            return None
        with archive.opened(self._file(mode)) as stored:
            return Finished(stored["weights"], json.loads(str(stored["solve"])), stored["history"])

    def keep(self, mode: str, plan: Finished) -> None:
        with atomic_file(self._file(mode)) as stream:
            solve = json.dumps(plan.solve)
            np.savez(
                stream,
                format_version=FORMAT_VERSION,
                weights=plan.weights,
                history=plan.history,
                solve=solve,
            )

    def publish(self, results: Results, case: Case, stf: SteeringInformation) -> None:
        if self._done:
            logger.info("%s already holds this comparison", self._path)
            return
        logger.info("Writing %s", self._path)
        with staged(self._path) as staging:
            write_plans(staging, self._kind, results, case, stf)
        for file in (self._path / _KEPT).glob("*.npz"):
            if not self._is_own(file):
                file.unlink()
