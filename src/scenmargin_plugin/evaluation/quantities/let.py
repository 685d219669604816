"""The dose-averaged LET, and the dose of a variable RBE."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.goals.indices import Index
from ...physics.spots.spots import Spots
from ...study.study import Study
from ...text.messages import InputError, notify
from ..evaluator import Evaluator, Readout, Wanted
from ..readings import LEAST_DOSE, LET_INDICES, VARIABLE_RBE_INDICES, Tissue, averaged_let
from ..results import PlanResult
from .base import Plans, Quantity, as_cubes, weights_of

logger = logging.getLogger(__name__)


class Let(Quantity):
    """The maps are of the planning CT, and the indices of each scenario's image."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._variable = self.study.alpha_beta_gy is not None
        self.study.setup.machine.check_has_let(self._variable)
        Tissue.of(self.study)  # Refuses an unknown structure.
        if not evaluator.on_tables.engine.gives_let:
            raise InputError("LET needs beam tables, which do not cover this dose engine.")
        if not evaluator.engine.gives_let:
            notify("LET is calculated from beam tables, even with the engine 'direct'.")

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return study.reports_let

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        logger.info("Calculating the LET")
        evaluator, labels = self.evaluator.on_tables, self._labels()
        doses, weights = evaluator.planning_ct(spots), self.study.rbe * weights_of(plans)
        anatomy, tissue = doses.anatomy, doses.tissue
        wanted: Wanted = {name: list(labels[name].values()) for name in labels}
        least_gy = np.array([tissue.least_gy or LEAST_DOSE * p.dose.max() for p in plans.values()])
        planning = doses.sweep(wanted, further_mm=anatomy.voxels_mm)
        others = (image.sweep(wanted) for image in evaluator.other_images(spots))
        readout = Readout.of(planning, others, weights, least_gy)
        variable_rbe = tissue.variable_rbe(anatomy, anatomy.voxels_mm)
        nominal = zip(plans.values(), *planning.sweep.nominal(weights), strict=True)
        for n, (plan, dose, product) in enumerate(nominal):
            let = as_cubes(averaged_let(dose, product) * (dose >= least_gy[n]), anatomy.with_dose)
            indices = {
                name: {
                    label: readout.values(name, index)[n] for label, index in labels[name].items()
                }
                for name in labels
            }
            if self._variable:
                weighted = as_cubes(variable_rbe.of(dose, product).values, anatomy.with_dose)
                plan = replace(plan, variable_rbe_dose=weighted)
            yield replace(plan, let=let, let_indices=indices)

    def _labels(self) -> dict[str, dict[str, Index]]:
        """Return each structure's indices by label: the standard ones, and its goals'."""
        usual = LET_INDICES | (VARIABLE_RBE_INDICES if self._variable else {})
        labels = {name: dict(usual) for name in self.study.anatomy.regions}
        for goal in self.study.goals:
            if goal.index.reads_let:
                labels[goal.structure][goal.label] = goal.index
        return labels
