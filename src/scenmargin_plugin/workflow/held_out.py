"""Scenarios to evaluate on, which a plan has not been optimised for."""

from collections.abc import Sequence

import numpy as np
from pyRadPlan.scenarios import ScenarioModel

from ..core.messages import InputError
from ..core.scenarios import Scenario
from ..toolkit.scenarios.matrad import RandomScenarios
from ..toolkit.scenarios.models import (
    MAX_SCENARIOS,
    ExplicitScenarios,
    SetupScenarios,
    scenario_set,
    sigmas_to_95,
)

Radius = float | Sequence[float]

#: The errors for a plan that was made with none.
_USUAL_ERRORS = (3.0, 3.5)
_FALLBACK_SAMPLES = 20


def preset_scenarios(setup_mm: Radius = 3.0, range_percent: float = 3.5) -> ScenarioModel:
    """Return the nominal scenario and 28 more: 14 shifts, each with undershoot and overshoot.

    The shifts run along the axes and the body diagonals. With no range error there are 14.
    """
    shifts = SetupScenarios(setup_mm, "corners", range_percent)
    rows = np.column_stack((shifts.iso_shift, 100 * shifts.rel_range_shift))
    wanted = (rows[:, :3].any(axis=1) | (not np.any(setup_mm))) & (
        (rows[:, 3] != 0) | (not range_percent)
    )
    return ExplicitScenarios(rows[wanted, :3], rows[wanted, 3])


def random_errors(
    count: int, setup_mm: Radius = 3.0, range_percent: float = 3.5, seed: int = 0
) -> ScenarioModel:
    """Return the nominal scenario and `count` Gaussian errors.

    95 % of the shifts lie within `setup_mm`, and 95 % of the range errors within `range_percent`.
    """
    if not 1 <= count < MAX_SCENARIOS:
        raise InputError(
            f"The number of random errors must be from 1 to {MAX_SCENARIOS - 1}, not {count}."
        )
    radii = np.abs(SetupScenarios(setup_mm, "axes", range_percent).iso_shift).max(axis=0)
    return RandomScenarios(
        n_samples=count + 1,
        seed=seed,
        shift_sd=tuple(radii / sigmas_to_95(int(np.count_nonzero(radii)) or 1)),
        range_rel_sd=range_percent / sigmas_to_95(1),
        range_abs_sd=0,
    )


def error_sizes(model: ScenarioModel) -> tuple[Radius, float]:
    """Return the setup radius and range error that a plan was made for."""
    if len(set(scenario_set(model).scenarios)) == 1:
        return _USUAL_ERRORS
    if isinstance(model, SetupScenarios):
        return model.radius_mm, model.range_percent
    return np.abs(model.iso_shift).max(axis=0).tolist(), float(
        100 * np.abs(model.rel_range_shift).max()
    )


def default_scenarios(model: ScenarioModel) -> list[Scenario]:
    """Return a plan's own scenarios and the preset of that size; random ones if it adds none."""
    own = scenario_set(model).scenarios
    others = scenario_set(preset_scenarios(*error_sizes(model))).scenarios
    if set(others) <= set(own):
        others = scenario_set(random_errors(_FALLBACK_SAMPLES, *error_sizes(model))).scenarios
    return list(dict.fromkeys([*own, *others]))
