"""The dose of finished plans at fixed points, wherever those lie."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from ..model.scenarios import Scenario
from ..runtime.arrays import Floats


class Probe(ABC):
    """Reads (plans, spots) weights in the scenarios that it was made for. It can be pickled."""

    n_points: int

    @abstractmethod
    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        """Yield each plan's number and its dose in each scenario, in any order.

        A dose may be overwritten once the next is asked for.
        """

    @abstractmethod
    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the doses of one scenario, of shape (plans, beams, points)."""
