"""What `plan`, `compare` and `evaluate` return."""

from dataclasses import dataclass, field
from pathlib import Path

from ..evaluation.results import Measurements
from ..io.cases import PathLike
from ..report.page import report_html
from ..report.summary import summary_text
from ..study.study import Study
from ..text.messages import InputError
from .checkpoints import Checkpoints
from .folder import claimed, write_text
from .writer import RunWriter


@dataclass(frozen=True)
class Results(Measurements):
    __doc__ = Measurements.__doc__

    #: The case and the spots, which a folder needs. An opened evaluation has none.
    _study: Study | None = field(default=None, repr=False, compare=False)

    def summary(self) -> str:
        """Return what the command prints: the main figures, and the verdict. So does `str`.

        Examples
        --------
        >>> text = results.summary()
        """
        return summary_text(self)

    __str__ = summary

    def write(self, out: PathLike, overwrite: bool = False) -> None:
        """Write the run's folder, as the argument `out` of `plan` would have.

        Examples
        --------
        >>> results.write("copy")
        """
        if self._study is None or list(self._study.plans) != list(self.plans):
            raise InputError(
                "These results do not hold their plans' spots, so only write_report can write them."
            )
        with claimed(folder := Path(out)):
            checkpoints = Checkpoints(None, self._study)
            RunWriter(folder, self._study, checkpoints, overwrite).write(self._study, self)

    def write_report(self, file: PathLike, overwrite: bool = False) -> None:
        """Write the report alone, as one HTML file.

        Examples
        --------
        >>> results.write_report("report.html")
        """
        write_text(Path(file), report_html(self), overwrite)
