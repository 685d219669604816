"""Clinical goals, such as ``CTV D98 >= 95%``."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.messages import InputError, match_name
from .indices import Index

_NUMBER = r"\d+(?:\.\d+)?"
_GOAL = re.compile(
    rf"""\s*(?P<structure>.+?)\s+
    (?P<label>D?(?P<word>mean|max|min)
      |D(?P<volume>{_NUMBER})\s*(?P<volume_unit>%|cc)?
      |V(?P<dose>{_NUMBER})\s*(?P<dose_unit>%|Gy)?)
    \s*(?P<relation>>=|<=|≥|≤)\s*(?P<limit>{_NUMBER})\s*(?P<unit>%|Gy)\s*""",
    re.VERBOSE | re.IGNORECASE,
)
_WORDS = {"mean": Index("mean"), "max": Index("D", 0), "min": Index("D", 100)}


@dataclass(frozen=True)
class Goal:
    """A least or a greatest value of one index. The limit is in the index's own unit."""

    text: str
    structure: str
    label: str
    index: Index
    at_least: bool
    limit: float

    @property
    def unit(self) -> str:
        return "%" if self.index.kind == "V" else "Gy"

    def worst(self, values: Floats) -> float:
        return float(values.min() if self.at_least else values.max())

    def share_passing(self, values: Floats) -> float:
        # A plan that was scaled to this very limit must not miss it by a rounding error
        # of the doses, which are in single precision.
        met = values >= self.limit if self.at_least else values <= self.limit
        return float(np.mean(met | np.isclose(values, self.limit, rtol=1e-6, atol=0)))


def parse_goal(text: str, prescriptions_gy: Mapping[str, float | None]) -> Goal:
    """Read a goal. `prescriptions_gy` gives what 100 % of the dose means for each structure."""
    found = _GOAL.fullmatch(text)
    if not found:
        raise InputError(
            f"The goal {text!r} cannot be read. Write it like 'CTV D98 >= 95%', 'Cord D0.1cc <= "
            "45 Gy', 'Lung V20Gy <= 30%' or 'Heart mean <= 5 Gy'."
        )
    structure = match_name(found["structure"], prescriptions_gy, "structure")

    def gy(number: str, unit: str | None) -> float:
        if unit != "%":
            return float(number)
        if not (prescription := prescriptions_gy[structure]):
            raise InputError(
                f"The goal {text!r} is in percent, but there is no prescription; use Gy."
            )
        return float(number) / 100 * prescription

    if found["dose"]:
        if found["unit"] != "%" or not found["dose_unit"]:
            raise InputError(
                f"Write the goal {text!r} with both units, like 'V20Gy <= 30%' or 'V95% >= 98%'."
            )
        label = f"V{float(found['dose']):g}{found['dose_unit'].capitalize()}"
        index, limit = Index("V", gy(found["dose"], found["dose_unit"])), float(found["limit"])
    else:
        limit = gy(found["limit"], found["unit"])
        if found["word"]:
            label = found["word"].lower()
            index = _WORDS[label]
        elif (found["volume_unit"] or "").lower() == "cc":
            index, label = Index("Dcc", float(found["volume"])), f"D{float(found['volume']):g}cc"
        elif float(found["volume"]) <= 100:
            index, label = Index("D", float(found["volume"])), f"D{float(found['volume']):g}"
        else:
            raise InputError(f"The goal {text!r} names a volume above 100 %.")
    return Goal(text, structure, label, index, found["relation"] in (">=", "≥"), limit)
