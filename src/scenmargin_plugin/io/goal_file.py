"""Goals from a CSV or text file: one to a line, whole or in columns."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..model.goals.syntax import reads_as_goal
from ..text.files import cells_of, located, table_lines
from ..text.messages import InputError

MAX_GOALS = 1_000

_SUFFIXES = (".csv", ".tsv", ".txt")

#: The headings of a goal's parts, in the order in which a goal has them.
_PARTS = (
    r"structure|roi|organ|name",
    r"index|metric|goal|constraint|objective|parameter|criterion",
    r"relation|operator|comparison|sign",
    r"limit|value|threshold|tolerance",
    r"units?",
)


def with_files_read(goals: Any, folder: Path = Path()) -> Any:
    """Return goals as a list of texts, with each file's in the place of its name."""
    if isinstance(goals, str | Path):
        goals = [goals]
    if not isinstance(goals, Iterable):
        return goals
    texts: list[Any] = []
    for goal in goals:
        is_file = isinstance(goal, Path) or str(goal).lower().endswith(_SUFFIXES)
        texts += read_goals(located(folder, goal)) if is_file else [goal]
        if len(texts) > MAX_GOALS:
            raise InputError(f"There are more goals than the limit of {MAX_GOALS:,}.")
    return texts


def read_goals(path: Path) -> list[str]:
    goals: list[str] = []
    columns: list[int] = []
    width = 0
    for place, line in table_lines(path):
        # Spreadsheets put an apostrophe before a cell that begins like a formula.
        cells = [re.sub(r"^'(?=[<>=])", "", cell) for cell in cells_of(line)]
        if not any(cells) or re.match(r'"?#|sep=.$', line.strip()):
            continue
        if not (goals or columns or re.search(r"[0-9<>≤≥]", line)):
            columns, width = _named_columns(cells), len(cells)
            continue
        if len(columns) > 1 and any(cells[width:]):
            raise InputError(f"{place} has more cells than the heading. Quote a decimal comma.")
        if columns:
            cells = [cells[column] for column in columns if column < len(cells)]
        # An unquoted decimal comma must not cut a number short, so the whole line comes first.
        whole = [] if re.search(r'[;\t|"]', line) or len(columns) > 1 else [line.strip(" ,")]
        readings = [*whole, " ".join(filter(None, cells))]
        if not (goal := next(filter(reads_as_goal, readings), None)):
            raise InputError(
                f"{place}: {line.strip()!r:.80} is no goal. Write it like 'CTV D98 >= 95%', whole "
                "or under the headings structure, index, relation, limit and unit."
            )
        goals.append(goal)
    if not goals:
        raise InputError(f"{path} holds no goals.")
    return goals


def _named_columns(heading: list[str]) -> list[int]:
    """Return the columns of a goal's parts; none, unless its index has a heading."""
    found = [
        [n for n, cell in enumerate(heading) if re.match(rf"(?i)({part})\b", cell)]
        for part in _PARTS
    ]
    return [n for matches in found for n in matches] if found[1] else []
