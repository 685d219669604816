"""Measurements as JSON and CSV."""

import csv
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..evaluation.readings import unit_of
from ..evaluation.results import Measurements
from ..model.hot_spots import HOT_SPOT_CC
from ..runtime.about import DISCLAIMER, versions
from .archive import NEWEST


def result_record(results: Measurements) -> dict[str, Any]:
    return {
        "format_version": NEWEST,
        "kind": results.kind,
        "purpose": DISCLAIMER,
        "case": results.case_name,
        "versions": versions(),
        "settings": results.settings,
        "rbe": results.rbe,
        "dose_engine": results.dose_engine,
        "machine": results.machine,
        "images": results.images,
        "n_phases": results.n_phases,
        "references": [reference.figures() for reference in results.references],
        "prescriptions_gy": results.prescriptions_gy,
        "dose_levels": results.dose_levels,
        "fall_mm": results.fall_mm,
        "density_overrides": results.density_overrides,
        "default_goals": results.default_goals,
        "courses": results.courses and asdict(results.courses),
        "beam_choice": results.beam_choice and results.beam_choice._asdict(),
        "notices": results.notices,
        "plans": {name: _plan_record(results, name) for name in results.plans},
        "scenarios": [
            {**scenario._asdict(), "optimised": bool(optimised)}
            for scenario, optimised in zip(results.scenarios, results.optimised, strict=True)
        ],
        "n_spots": len(next(iter(results.plans.values())).weights),
    }


def _plan_record(results: Measurements, name: str) -> dict[str, Any]:
    plan, unseen = results.plans[name], ~results.optimised
    return {
        "solve": {**plan.solve, "history": plan.history.tolist()},
        "scale": plan.scale,
        "table": {
            structure: {
                label: {
                    "nominal": float(values[0]),
                    "worst": results.worst(name, structure, label),
                    "worst_optimised": results.worst(name, structure, label, results.optimised),
                    "worst_unseen": results.worst(name, structure, label, unseen)
                    if unseen.any()
                    else None,
                    "by_scenario": values.tolist(),
                }
                for label, values in indices.items()
            }
            for structure, indices in plan.indices.items()
        },
        "hottest": {
            "volume_cc": HOT_SPOT_CC,
            "dose_gy": plan.hottest_gy.tolist(),
            "position_mm": plan.hottest_at_mm.tolist(),
            "structures": plan.hottest_in,
        },
        "d98_of_minimum": plan.d98_of_minimum,
        "integral_gy_l": plan.integral_gy_l.tolist(),
        "integral_outside_gy_l": plan.integral_outside_gy_l.tolist(),
        "goals": results.goal_results(name),
        "monte_carlo": plan.monte_carlo
        and {key: plan.monte_carlo[key] for key in ("simulated", "protons")},
        "original_dose": plan.original_dose,
        "delivery": plan.delivery,
        "accumulated": plan.accumulated_indices,
        "let": {
            structure: {label: values.tolist() for label, values in indices.items()}
            for structure, indices in plan.let_indices.items()
        },
    }


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return (
        "'" + cell
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )


def _unit(label: str, results: Measurements) -> str:
    if not label.startswith("V"):
        return results.dose_unit
    return "cc" if label.endswith("cc") else "%"


def write_csv(path: Path, results: Measurements) -> None:
    """Write one row for each plan, scenario, structure and index."""
    # The byte-order mark makes spreadsheets read the names as UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as stream:
        writer = csv.writer(stream)
        errors = ["iso_shift_x_mm", "iso_shift_y_mm", "iso_shift_z_mm", "range_rel", "range_abs_mm"]
        further = [*(f"rotation_{axis}_deg" for axis in "xyz"), "random_mm", "image", "dose_by"]
        measure = ["structure", "index", "value", "unit"]
        writer.writerow(["plan", "scenario", "optimised", *errors, *measure, *further])
        for name, plan in results.plans.items():
            series = [
                (structure, label, values, _unit(label, results))
                for structure, indices in plan.indices.items()
                for label, values in indices.items()
            ]
            series += [
                (structure, label, values, unit_of(label))
                for structure, indices in plan.let_indices.items()
                for label, values in indices.items()
            ]
            integral = f"{results.dose_unit} L"
            series += [
                ("", f"hottest {HOT_SPOT_CC:g} cc", plan.hottest_gy, results.dose_unit),
                ("", "integral", plan.integral_gy_l, integral),
                ("", "integral outside targets", plan.integral_outside_gy_l, integral),
            ]
            for s, scenario in enumerate(results.scenarios):
                lead = [as_text(name), s, int(results.optimised[s]), *scenario.row]
                tail = [*scenario.rotation_deg, scenario.random_mm, scenario.image, plan.dose_by(s)]
                writer.writerows(
                    [*lead, as_text(st), label, f"{v[s]:.7g}", unit, *tail]
                    for st, label, v, unit in series
                )
