"""The toolkit's scenario sets to and from the plugin's, and the two errors that it lacks."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pyRadPlan import scenarios as stock

from ...model.scenarios import NOMINAL, Scenario, ScenarioSet
from ...runtime.arrays import Floats
from ...text.messages import InputError

MAX_SCENARIOS = 10_000
MAX_SHIFT_MM = 100.0
MAX_RANGE_PERCENT = 50.0
MAX_ROTATION_DEG = 90.0
MAX_RANDOM_MM = 20.0


class _Listed(stock.UncertaintyDimension):
    """An error that a set lists for each scenario, so that an engine without it refuses the set."""

    kind: ClassVar[str] = "continuous"
    affects: ClassVar[frozenset[str]] = frozenset({stock.AFFECTS_GEOMETRY})

    def mean(self) -> Floats:
        return np.zeros(len(self.components))

    std = mean


class RotationError(_Listed):
    """The patient turns about this vector through the isocentre, by its length."""

    name: ClassVar[str] = "rotation"
    components: ClassVar[tuple[str, ...]] = ("x", "y", "z")
    units: ClassVar[tuple[str, ...]] = ("deg",) * 3


class RandomError(_Listed):
    """The standard deviation of the setup error from fraction to fraction, along each axis."""

    name: ClassVar[str] = "random_setup"
    components: ClassVar[tuple[str, ...]] = ("sd",)
    units: ClassVar[tuple[str, ...]] = ("mm",)


def scenario_set(given: stock.ScenarioModel | stock.ScenarioSet) -> ScenarioSet:
    """Read any of the toolkit's scenario models or sets. A CT phase becomes an image."""
    listed = given if isinstance(given, stock.ScenarioSet) else given.scenarios()
    known = (*stock.MATRAD_DIMENSIONS, RotationError.name, RandomError.name)
    if unknown := [name for name in listed.dimension_names if name not in known]:
        raise InputError(f"The scenarios have the error {unknown[0]!r}, which is not supported.")
    if any(basis and not basis.is_alias for basis in listed.bases):
        raise InputError("A scenario that is a linear combination of others is not supported.")

    def values(name: str, width: int) -> Floats:
        return listed.values(name) if listed.has_dimension(name) else np.zeros((len(listed), width))

    # The toolkit has the absolute range error first.
    ranges, turns = values("range", 2)[:, ::-1], values(RotationError.name, 3)
    rows = np.hstack((values("setup", 3), ranges, turns))
    check_errors(rows)
    errors = map(Scenario.from_row, rows, values(RandomError.name, 1)[:, 0])
    phases = listed.ct_phases().tolist()
    scenarios = tuple(s._replace(image=phase) for s, phase in zip(errors, phases, strict=True))
    weights = listed.weights if listed.weights.any() else np.ones(len(listed))
    return ScenarioSet(scenarios, weights / weights.sum())


def toolkit_set(scenarios: Sequence[Scenario], weights: Floats) -> stock.ScenarioSet:
    """Return the toolkit's set. It has a rotation or a random error only if some scenario does."""
    shifts, relative, absolute, turns, random_mm, images = map(
        np.array, zip(*scenarios, strict=True)
    )
    phases = stock.CTPhaseUncertainty()
    if images.any():
        shares = np.bincount(images, weights)
        phases = phases.from_pairs(list(enumerate(shares / shares.sum())))
    dimensions = [
        (phases, images),
        (stock.SetupUncertainty(), shifts),
        (stock.RangeUncertainty(), np.column_stack((absolute, relative))),
    ]
    for dimension, values in ((RotationError(), turns), (RandomError(), random_mm)):
        if values.any():
            dimensions.append((dimension, values))
    return stock.ScenarioSet.from_points(
        [dimension for dimension, _ in dimensions],
        {dimension.name: values for dimension, values in dimensions},
        probabilities=weights,
        tags=[{stock.TAG_NOMINAL} if s == NOMINAL else set() for s in scenarios],
    )


def check_errors(rows: Floats) -> None:
    """Refuse rows of (shift, relative range, absolute range, rotation) beyond the limits."""
    if len(rows) > MAX_SCENARIOS:
        raise InputError(f"{len(rows)} scenarios are more than the limit of {MAX_SCENARIOS}.")
    if not np.isfinite(rows).all():
        raise InputError("Every shift, rotation and range error must be a finite number.")
    if np.abs(rows[:, :3]).max() > MAX_SHIFT_MM:
        raise InputError(f"A shift is beyond the limit of {MAX_SHIFT_MM:g} mm.")
    if 100 * np.abs(rows[:, 3]).max() > MAX_RANGE_PERCENT:
        raise InputError(f"A range error is beyond the limit of {MAX_RANGE_PERCENT:g} %.")
    if np.linalg.norm(rows[:, 5:], axis=1).max() > MAX_ROTATION_DEG:
        raise InputError(f"A rotation is beyond the limit of {MAX_ROTATION_DEG:g} degrees.")
