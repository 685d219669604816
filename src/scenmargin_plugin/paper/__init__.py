"""The four examples of Fredriksson and Bokrantz, solved and set beside what the paper says."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..io.cases import PathLike
from ..report.figures import save
from ..runs.folder import check_free, claimed, staged
from ..text.files import FORMAT_VERSION
from .examples import solve_example
from .figures import figures
from .statements import statements_table


def reproduce_paper(*, out: PathLike, overwrite: bool = False) -> str:
    """Solve the paper's four examples, and draw its figures.

    Returns the table of its statements beside the measured values.

    Examples
    --------
    >>> print(reproduce_paper(out="paper"))  # doctest: +SKIP
    """
    with claimed(folder := Path(out)):
        check_free(folder, ("example[1-4].npz", "example[1-4]_*.png", "statements.md"), overwrite)
        examples = {number: solve_example(number) for number in (1, 2, 3, 4)}
        table = statements_table(examples)
        with staged(folder) as staging:
            for number, example in examples.items():
                doses = {mode: np.squeeze(plan.dose) for mode, plan in example.plans.items()}
                _write_doses(staging / f"example{number}.npz", doses)
                for name, figure in figures(example):
                    save(figure, staging / f"example{number}_{name}.png")
            (staging / "statements.md").write_text(table + "\n", "utf-8")
    return f"{table}\n\nDoses and figures: {out}"


def _write_doses(path: Path, doses: dict[str, Any]) -> None:
    np.savez_compressed(path, **doses)
    # In the archive's comment, so that every array in it is a mode's dose.
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = f"format_version={FORMAT_VERSION}".encode()
