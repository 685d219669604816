"""A term in one scenario alone, which is how most robust modes state a goal."""

from collections.abc import Mapping
from dataclasses import dataclass

from ...model.sampling import Sample
from ...model.scenarios import Scenario
from .base import ModeContext
from .geometric import Nominal


@dataclass(frozen=True)
class OneScenario(Nominal):
    scenario: Scenario

    def request(self, structure: Sample, context: ModeContext) -> Mapping[Scenario, Sample]:
        return {self.scenario: structure.on(self.scenario.image)}
