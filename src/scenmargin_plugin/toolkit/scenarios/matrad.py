"""matRad's scenario models, with its counts, order and weights, and lookup of models by name."""

import inspect
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from pyRadPlan.scenarios import NominalScenario, ScenarioModel

from ...core.arrays import Floats
from ...core.keys import with_known_keys
from ...core.messages import InputError, explained, match_name, notify
from ...core.scenarios import ZERO
from .models import MAX_SCENARIOS, ExplicitScenarios, ListedScenarios, SetupScenarios, Turns


class _GaussianScenarios(ListedScenarios):
    rotation_deg: Turns = 0.0

    @property
    def sds(self) -> Floats:
        """The standard deviation of each column of `errors`."""
        turns = np.broadcast_to(self.rotation_deg, 3)
        sds = np.array([*self.shift_sd, self.range_rel_sd / 100, self.range_abs_sd, *turns])
        if not (sds >= 0).all():
            raise ValueError(f"a standard deviation must be 0 or more, not {self.shift_sd}")
        return sds


class _GriddedScenarios(_GaussianScenarios):
    combinations: Literal["none", "shift", "all"] = "none"
    combine_range: bool = True

    def on_grid(self, setup_points: int, range_points: int) -> tuple[Floats, Floats]:
        """Return the errors and weights of grids from ``-wc_sigma`` to ``wc_sigma`` sigmas."""
        setup, depth = (
            self.wc_sigma * np.round(np.linspace(-1, 1, n), 14) if n > 1 else np.zeros(1)
            for n in (setup_points, range_points)
        )
        if self.combinations == "none":
            shifts = [tuple(step * axis) for axis in np.eye(3) for step in setup]
        else:
            shifts = [(x, y, z) for z, x, y in itertools.product(setup, repeat=3)]
        if self.combine_range:
            ranges = [(step, step) for step in depth]
        else:
            ranges = [(rel, absolute) for absolute, rel in itertools.product(depth, repeat=2)]
        shifts, ranges = [(0, 0, 0), *shifts], [(0, 0), *ranges]
        turns = [ZERO, *(step * a for a in np.eye(3)[self.sds[5:] > 0] for step in setup if step)]
        if self.combinations != "all":
            rows = [(*shift, 0, 0, *ZERO) for shift in shifts]
            rows += [(*ZERO, *error, *ZERO) for error in ranges]
            rows += [(*ZERO, 0, 0, *turn) for turn in turns]
        elif (len(shifts) - 1) * (len(ranges) - 1) * len(turns) > MAX_SCENARIOS:
            raise ValueError(f"these grids give more than the limit of {MAX_SCENARIOS} scenarios")
        else:
            rows = [(*s, *error, *turn) for turn in turns for error in ranges for s in shifts]
        sigmas = np.array(list(dict.fromkeys(map(tuple, np.array(rows) * (self.sds > 0)))))
        return sigmas * self.sds, np.exp(-0.5 * (sigmas**2).sum(axis=1))


class WorstCaseScenarios(_GriddedScenarios):
    """matRad's ``wcScen``: each error at minus and plus `wc_sigma` standard deviations.

    Parameters
    ----------
    shift_sd : 3 floats, default 2.25 mm each
    range_abs_sd : float, default 1 mm
    range_rel_sd : float, default 3.5 %
    wc_sigma : float, default 1
    combinations : {"none", "shift", "all"}
        Which errors are crossed with each other.
    combine_range : bool, default True
        Pair the absolute and relative range errors of one sign, rather than cross them.
    rotation_deg : float or 3 floats, default 0
        The standard deviation of rotations about x, y and z. Only "all" crosses them with others.
    random_mm : float, default 0
        As in `SetupScenarios`.
    """

    name: ClassVar[str] = "Worst Case Scenarios"
    short_name: ClassVar[str] = "wcScen"

    def errors(self) -> tuple[Floats, Floats]:
        return self.on_grid(3, 3)


class ImportanceScenarios(_GriddedScenarios):
    """matRad's ``impScen``: `WorstCaseScenarios` on finer grids.

    Parameters
    ----------
    num_of_setup_grid_points, num_of_range_grid_points : int, default 9
    """

    name: ClassVar[str] = "Gridded Scenarios with Importance Weights"
    short_name: ClassVar[str] = "impScen"

    num_of_setup_grid_points: int = Field(default=9, ge=1, le=51)
    num_of_range_grid_points: int = Field(default=9, ge=1, le=51)

    def errors(self) -> tuple[Floats, Floats]:
        return self.on_grid(self.num_of_setup_grid_points, self.num_of_range_grid_points)


class RandomScenarios(_GaussianScenarios):
    """matRad's ``rndScen``: untruncated Gaussian samples of equal weight.

    Parameters
    ----------
    n_samples : int, default 10
        The number of scenarios. The nominal one takes the place of the first sample.
    seed : int, default 0
    shift_sd, range_abs_sd, range_rel_sd, rotation_deg, random_mm
        As in `WorstCaseScenarios`.
    """

    name: ClassVar[str] = "Random Scenarios"
    short_name: ClassVar[str] = "rndScen"

    n_samples: int = Field(default=10, ge=1, le=MAX_SCENARIOS)
    seed: int = Field(default=0, ge=0)

    def errors(self) -> tuple[Floats, Floats]:
        # Rotations are drawn last, so that a seed's shifts and range errors do not depend on them.
        draw = np.random.default_rng(self.seed).standard_normal
        rows = np.hstack([draw((self.n_samples, columns)) for columns in (5, 3)]) * self.sds
        rows[0] = 0
        return rows, np.ones(self.n_samples)


_MODELS: dict[str, Any] = {
    model.short_name: model
    for model in (
        NominalScenario,
        SetupScenarios,
        ExplicitScenarios,
        WorstCaseScenarios,
        ImportanceScenarios,
        RandomScenarios,
    )
}


def scenario_model(described: ScenarioModel | str | Mapping[str, Any]) -> ScenarioModel:
    """Return the model for an instance, a short name, or settings with the name under "model"."""
    if isinstance(described, ScenarioModel):
        return described
    if isinstance(described, str):
        described = {"model": described}
    settings = with_known_keys(described, ["model"]) if isinstance(described, Mapping) else {}
    if "model" not in settings:
        raise InputError(
            "The scenarios must be a scenario model such as SetupScenarios(radius_mm=5), a name "
            f"({', '.join(_MODELS)}), or settings with such a name under 'model'."
        )
    name = match_name(str(settings.pop("model")), _MODELS, "scenario model")
    model = _MODELS[name]
    if model is NominalScenario and settings:
        notify(f"The model {name!r} has no errors, so {', '.join(settings)} has no effect.")
    try:
        with explained(f"The scenario model {name!r}"):
            return model(**with_known_keys(settings, model.model_fields))
    except TypeError:
        takes = ", ".join(inspect.signature(model.__init__).parameters).removeprefix("self, ")
        raise InputError(
            f"The scenario model {name!r} takes {takes}, not {', '.join(settings) or 'nothing'}."
        ) from None
