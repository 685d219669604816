"""The margin modes' weights in the main target, as cubes to draw."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.scenarios import ScenarioSet
from ...objectives.modes import MODES
from ...objectives.modes.base import ModeContext
from ...physics.spots.spots import Spots
from ...study.study import Study
from ..results import PlanResult
from .base import Plans, Quantity


def drawn_scenarios(planned: ScenarioSet) -> list[int]:
    """Return the scenarios whose weights are drawn: the nominal, and the furthest in x and y."""
    return list(dict.fromkeys([0, *np.argmax(planned.displacements_mm[:, :2], axis=0).tolist()]))


class MarginWeights(Quantity):
    @staticmethod
    def is_asked_for(study: Study) -> bool:
        """They differ from image to image, so with several, no one picture has them."""
        return not study.case.further.images

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        source = self.evaluator.planning_ct(spots).source
        planned, grid = self.study.scenarios, source.grid
        target = self.evaluator.anatomy.on_grid(self.study.prescription.target)
        context, drawn = ModeContext.of(planned, source), drawn_scenarios(planned)
        for name, plan in plans.items():
            weights = MODES[name].margin_weights(target, context) if name in MODES else None
            if weights is not None:
                cubes = np.full((len(drawn), grid.n_voxels), np.nan, dtype=np.float32)
                cubes[:, target.voxels] = weights[drawn]
                plan = replace(plan, margin_weights=cubes.reshape(-1, *grid.shape))
            yield plan
