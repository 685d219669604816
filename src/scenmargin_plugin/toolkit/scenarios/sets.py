"""The toolkit's scenario sets to and from the plugin's, and the two errors that it lacks."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pyRadPlan import scenarios as stock

from ...model.error_limits import check_errors
from ...model.scenarios import NOMINAL, Scenario, ScenarioSet
from ...runtime.arrays import Floats
from ...text.messages import InputError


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
    errors = map(Scenario.from_row, rows, values(RandomError.name, 1)[:, 0])
    phases = listed.ct_phases().tolist()
    scenarios = tuple(s._replace(image=phase) for s, phase in zip(errors, phases, strict=True))
    weights = listed.weights if listed.weights.any() else np.ones(len(listed))
    found = ScenarioSet.of(scenarios, weights)
    check_errors(found)
    return found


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
