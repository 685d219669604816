"""What the paper says of each example, and the same quantities measured here."""

from collections.abc import Mapping

import numpy as np

from ..runtime.arrays import Floats
from .examples import Example

Measures = dict[str, float]


def _along_x(example: Example, mode: str, x_mm: float) -> float:
    """Return the nominal dose on the x axis, in percent."""
    dose = example.plans[mode].dose
    middle = dose[(len(dose) - 1) // 2 : len(dose) // 2 + 1].mean(axis=0)
    return float(100 * np.interp(x_mm, example.grid.axis_mm(0), middle))


def _v90(example: Example, mode: str, structure: str, x_mm: float, y_mm: float) -> float:
    dose = example.plans[mode].scenario_doses[example.scenario(x_mm, y_mm)]
    return float(100 * np.mean(dose[example.mask(structure)] >= 0.9))


def _margin_gap(example: Example) -> Floats:
    return 100 * np.abs(
        example.plans["geometric_margin"].dose - example.plans["scenario_margin"].dose
    )


def _easy_v90(example: Example, mode: str) -> float:
    return min(_v90(example, mode, "CTV", 0, y_mm) for y_mm in (-10, 10))


def _example1(example: Example) -> Measures:
    centre = np.abs(example.grid.axis_mm(0)) < 10
    central = [100 * plan.dose[0, centre].mean() for plan in example.plans.values()]
    return {
        "gap": _margin_gap(example).max(),
        "central_low": min(central),
        "central_high": max(central),
        "central": central[1],
        "shoulder": 100 * example.plans["scenario_margin"].dose.max(),
        "edge": _along_x(example, "expected_value", 29),
    }


def _example2(example: Example) -> Measures:
    ctv = {
        mode: 100 * plan.scenario_doses[:, example.mask("CTV")]
        for mode, plan in example.plans.items()
    }
    geometric = ctv.pop("geometric_margin")
    integral = {mode: plan.dose.sum() for mode, plan in example.plans.items()}
    return {
        "low": ctv["beam_specific_margin"].min(),
        "high": ctv["beam_specific_margin"].max(),
        "all_low": min(dose.min() for dose in ctv.values()),
        "all_high": max(dose.max() for dose in ctv.values()),
        "geometric_low": geometric.min(),
        "geometric_high": geometric.max(),
        "integral": 100 * integral["beam_specific_margin"] / integral["geometric_margin"],
        "all_integral": 100 * max(integral[mode] for mode in ctv) / integral["geometric_margin"],
        # The last voxel centres inside the PTV.
        "proximal": _along_x(example, "beam_specific_margin", -24.5),
        "distal": _along_x(example, "beam_specific_margin", 24.5),
    }


def _example3(example: Example) -> Measures:
    return {
        "alike": 100 * np.mean(_margin_gap(example) < 3),
        "conflict": _v90(example, "scenario_margin", "CTV", -10, 0),
        "easy": _easy_v90(example, "scenario_margin"),
        "easy_worst_case": _easy_v90(example, "worst_case"),
    }


def _example4(example: Example) -> Measures:
    prv = example.mask("PRV")
    return {
        "alike": 100 * np.mean(_margin_gap(example) < 3),
        "margin_overlap": 100
        * example.plans["scenario_margin"].dose[example.mask("PTV") & prv].mean(),
        "worst_case_overlap": 100
        * example.plans["worst_case"].dose[example.mask("CTV") & prv].mean(),
        "organ": _v90(example, "expected_value", "OAR", 10, 0),
    }


def measure(example: Example) -> Measures:
    """Return an example's measured quantities, all in percent."""
    return (_example1, _example2, _example3, _example4)[example.number - 1](example)


_STATEMENTS = (
    (1, "both kinds of margin coincide", "they differ by at most {gap:.2g} %"),
    (
        1,
        "about 97 % centrally for all methods",
        "{central_low:.1f} to {central_high:.1f} %; margins {central:.1f} %",
    ),
    (1, "margins form shoulders", "shoulders of {shoulder:.1f} %"),
    (1, "expected value gives about 30 % at the PTV edge", "{edge:.0f} %"),
    (
        2,
        "scenario methods keep the CTV near 100 % in all scenarios",
        "beam-specific {low:.0f} to {high:.0f} %; all four {all_low:.0f} to {all_high:.0f} %",
    ),
    (
        2,
        "at less integral dose than geometric margins",
        "beam-specific {integral:.0f} % of it; all four at most {all_integral:.0f} %",
    ),
    (2, "geometric margins give 90 to 135 %", "{geometric_low:.0f} to {geometric_high:.0f} %"),
    (2, "90 % at the proximal PTV edge", "{proximal:.0f} %"),
    (2, "about 70 % at the distal PTV edge", "{distal:.0f} %"),
    (3, "98 % of voxels differ by under 3 % between the margins", "{alike:.1f} % of voxels"),
    (3, "about 20 % of the CTV loses coverage in the conflicting shift", "V90 {conflict:.0f} %"),
    (
        3,
        "worst case also loses the easy up and down shifts",
        "V90 {easy:.0f} % for margins, {easy_worst_case:.0f} % for worst case",
    ),
    (4, "98 % of voxels differ by under 3 % between the margins", "{alike:.1f} % of voxels"),
    (4, "margins give about 80 % where PTV and PRV overlap", "mean {margin_overlap:.0f} %"),
    (4, "worst case gives about 70 % where CTV and PRV overlap", "mean {worst_case_overlap:.0f} %"),
    (
        4,
        "expected value puts over 90 % into more than 20 % of the OAR in one shift",
        "{organ:.0f} % of the OAR",
    ),
)


def statements_table(examples: Mapping[int, Example]) -> str:
    """Return the statements and the measured values as a Markdown table."""
    measures = {number: measure(example) for number, example in examples.items()}
    rows = [
        f"| {number} | {said} | {found.format(**measures[number])} |"
        for number, said, found in _STATEMENTS
    ]
    return "\n".join(["| Example | The paper says | Measured |", "|---|---|---|", *rows])
