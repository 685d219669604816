"""Reading goals as protocols write them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from ...text.messages import InputError, folded, match_name, notify
from ...text.units import NUMBER, decimal
from .goal import Basis, Goal
from .indices import LET_UNIT, Index

MAX_GOAL_CHARACTERS = 300

_GRAY = r"c?gy(?:\s?[(\[_]?\s?(?:rbe|eq|e)[)\]]?)?|c?cge"
_CC = r"ccm?|cm3|cm\^3|cm³|ml"
_LET = r"kev\s?(?:/|per)\s?(?:[uµμ]m|micron|micromet(?:er|re))"
_UNIT = rf"%|{_GRAY}|{_CC}|{_LET}"

#: All that follows the structure's name.
_CLAUSE = re.compile(
    rf"""(?: (?P<basis>nominal|worst|vwmin|vwmax) [\s:]{{1,2}} )?
        (?: (?P<variable>variable[\s_-]?rbe|vrbe) [\s:]{{1,2}} )?
        (?: (?P<let> let[\s_]?d? [\s_,]{{0,2}} (?: mean | (?P<top>{NUMBER}) \s? % )
                   | mean \s let_?d? )
          | (?:d[\s_]?)? (?P<word>mean|avg|average|median|max(?:imum)?|min(?:imum)?) (?:\sdose)?
          | (?P<letter>[dv]) [\s_]? (?P<open>\()? (?P<level>{NUMBER}) \s? (?P<level_unit>{_UNIT})?
            (?(open)\)) )
        \s? (?:[\[(] (?P<bracketed>{_UNIT}) [\])])? \s?
        (?P<relation>=?[<>]|[<>]\s?=|[≤≥⩽⩾≦≧]) \s?
        (?P<limit>{NUMBER}(?:e[+-]?0?[0-9])?) \s? (?P<unit>{_UNIT})?
        (?:(?<=%) \s? (?:of\s)? (?:the\s)? (?:rx|prescription|prescribed\sdose))?
        (?: ,? \s in \s (?P<chance>{NUMBER}) \s? % (?:\sof\s(?:the\s)?courses)? )? \.?""",
    re.VERBOSE | re.IGNORECASE,
)
_UNITS = (("gy", "Gy"), ("cge", "Gy"), ("%", "%"), ("kev", LET_UNIT), ("", "cc"))
_WORDS = {"mea": "mean", "av": "mean", "med": "D50", "max": "max", "min": "min"}
_NAMED = {
    "mean": Index("mean"),
    "D50": Index("D", 50),
    "max": Index("D", 0),
    "min": Index("D", 100),
}

#: A bare "V95" in this range may mean either percent or Gy.
_LIKE_PERCENT = (80, 150)


def _splits(text: str) -> list[tuple[str, re.Match[str]]]:
    """Return each way to divide a goal into a name and a clause, the shortest name first."""
    if len(text) > MAX_GOAL_CHARACTERS:
        return []
    return [
        (text[: gap.end() - 1].strip(), found)
        for gap in re.finditer(r"[\s:;,](?=\S)", text)
        if text[: gap.start()].strip()
        and (found := _CLAUSE.fullmatch(" ".join(text[gap.end() :].split())))
    ]


def reads_as_goal(text: str) -> bool:
    return bool(_splits(text))


def parse_goal(text: str, prescriptions_gy: Mapping[str, float | None]) -> Goal:
    """Read a goal. `prescriptions_gy` gives what 100 % of the dose means for each structure."""
    if not (splits := _splits(text)):
        raise InputError(
            f"The goal {text!r:.100} cannot be read. Write it like 'CTV D98 >= 95%', 'Cord D0.1cc "
            "<= 45 Gy', 'Lung nominal V20Gy <= 30%', 'Heart mean <= 5 Gy in 90%' or 'Cord LETd 2% "
            "<= 5 keV/um'."
        )
    # A name may itself end like the start of a clause, as "Lung D" does.
    readings = [(n, found) for name, found in splits for n in (name.rstrip(":;, "), name)]
    known = set(map(folded, prescriptions_gy))
    name, found = next((r for r in readings[::-1] if folded(r[0]) in known), readings[0])
    structure = match_name(name, prescriptions_gy, "structure")
    return _Clause(text, found, prescriptions_gy[structure]).goal(structure)


@dataclass(frozen=True)
class _Clause:
    text: str
    found: re.Match[str]
    prescription_gy: float | None

    def goal(self, structure: str) -> Goal:
        found = self.found
        limit, unit = self._amount(found["limit"], found["unit"] or found["bracketed"])
        if found["bracketed"] and self._amount("1", found["bracketed"])[1] != unit:
            raise self._fault("gives its limit two different units")
        if found["let"]:
            label, index = self._let_index(unit)
        elif (found["letter"] or "").upper() == "V":
            label, index = self._volume_index(unit)
        elif unit in ("Gy", "%"):
            (label, index), limit = self._dose_index(), self._gy(limit, unit)
        else:
            raise self._fault("needs a limit in Gy, cGy or %")
        if found["variable"]:
            if found["let"] or index.kind.startswith("V"):
                raise self._fault("needs a dose after the variable RBE, such as D2 or mean")
            label, index = f"variable RBE {label}", index._replace(quantity="variable_rbe")
        if index.reads_let and self._basis()[0] not in ("worst", "nominal"):
            raise self._fault("reads the LET, and so can be judged only as nominal or worst")
        at_least = bool(re.search("[>≥⩾≧]", found["relation"]))
        weighted = bool(re.search(r"gy\W*_?(rbe|e)|cge", found[0], re.IGNORECASE))
        return Goal(self.text, structure, label, index, at_least, limit, weighted, *self._basis())

    def _basis(self) -> tuple[Basis, float]:
        word, chance = self.found["basis"], self.found["chance"]
        if not chance:
            return cast(Basis, (word or "worst").lower()), 1.0
        if word:
            raise self._fault(f"names both {word} and a share of the courses; keep one")
        if not 1 <= (percent := self._amount(chance, "%")[0]) < 100:
            raise self._fault("needs a share of the courses from 1 to below 100 %")
        return "courses", percent / 100

    def _let_index(self, limit_unit: str) -> tuple[str, Index]:
        if limit_unit not in (LET_UNIT, ""):
            raise self._fault("needs a limit in keV/um")
        if not self.found["top"]:
            return "LETd mean", Index("mean", 0, "let")
        if (percent := self._amount(self.found["top"], "%")[0]) > 100:
            raise self._fault("needs a volume of up to 100 %")
        if not self.prescription_gy:
            raise self._fault("counts points by the prescription, but there is none; give dose_gy")
        return f"LETd {percent:g}%", Index("D", percent, "let")

    def _dose_index(self) -> tuple[str, Index]:
        if word := self.found["word"]:
            label = next(name for start, name in _WORDS.items() if word.lower().startswith(start))
            return label, _NAMED[label]
        volume, unit = self._amount(self.found["level"], self.found["level_unit"])
        if unit == "cc":
            return f"D{volume:g}cc", Index("Dcc", volume)
        if unit not in ("%", "") or volume > 100:
            raise self._fault("needs a volume after the D, in cc or up to 100 %")
        return f"D{volume:g}", Index("D", volume)

    def _volume_index(self, limit_unit: str) -> tuple[str, Index]:
        dose, unit = self._amount(self.found["level"], self.found["level_unit"])
        if unit not in ("Gy", "%", "") or limit_unit not in ("%", "cc"):
            raise self._fault("needs a dose after the V, and a limit in % or cc")
        unit = unit or self._likely_unit(dose)
        if limit_unit == "cc":
            return f"V{dose:g}{unit} cc", Index("Vcc", self._gy(dose, unit))
        return f"V{dose:g}{unit}", Index("V", self._gy(dose, unit))

    def _likely_unit(self, dose: float) -> str:
        """Protocols write V20 for 20 Gy, and V95 for 95 %."""
        if dose < _LIKE_PERCENT[0]:
            return "Gy"
        if dose > _LIKE_PERCENT[1] or dose <= 1.2 * (self.prescription_gy or dose):
            raise self._fault(f"needs a unit for its dose, as in V{dose:g}% or V{dose:g}cGy")
        notify(f"In the goal {self.text!r}, V{dose:g} is read as {dose:g} % of the prescription.")
        return "%"

    def _amount(self, number: str, unit: str | None) -> tuple[float, str]:
        """Return an amount in Gy, cc, % or keV/µm, or with no unit."""
        unit = (unit or "").lower()
        if unit.startswith(("cgy", "ccge")):
            if re.fullmatch(r"[1-9]\.[0-9]{3}", number):
                raise self._fault("is ambiguous; write cGy without a thousands separator")
            return decimal(re.sub(r"^([1-9][0-9]?),([0-9]{3})$", r"\1\2", number)) / 100, "Gy"
        plain_unit = (
            next(plain for start, plain in _UNITS if unit.startswith(start)) if unit else ""
        )
        try:
            return decimal(number), plain_unit
        except InputError:
            raise self._fault("is ambiguous; write it with a decimal point") from None

    def _gy(self, dose: float, unit: str) -> float:
        if unit != "%":
            return dose
        if not self.prescription_gy:
            raise self._fault("is in percent, but there is no prescription; use Gy")
        return dose / 100 * self.prescription_gy

    def _fault(self, cause: str) -> InputError:
        return InputError(f"The goal {self.text!r} {cause}.")
