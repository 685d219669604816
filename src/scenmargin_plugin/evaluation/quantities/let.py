"""The dose-averaged LET, and the dose of a variable RBE."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.core import ProgressReporter

from ...model.goals.indices import Index
from ...model.scenarios import NOMINAL
from ...runtime.arrays import Floats
from ...runtime.parallel import single_threaded_blas
from ...study.anatomy import Combined
from ...study.study import Study
from ...study.tissue import Tissue
from ...text.messages import InputError, notify
from ...toolkit.engines.choice import is_direct
from ...toolkit.engines.route import BEAM_TABLES
from ...toolkit.machines.plans import machine_of
from ...toolkit.objectives.quantities import check_has_let
from ...toolkit.progress import progress_bar
from ..evaluator import Evaluator, ImageDoses, Wanted
from ..readings import LEAST_DOSE, LET_INDICES, VARIABLE_RBE_INDICES, LetSweep, averaged_let
from ..results import PlanResult
from .base import Plans, Quantity, as_cubes, weights_of

logger = logging.getLogger(__name__)


class LetReader:
    """Reads indices of the LET and of the variable RBE, in the scenarios of one image."""

    def __init__(
        self, doses: ImageDoses, tissue: Tissue, wanted: Wanted, further_mm: Floats | None = None
    ) -> None:
        anatomy, self._doses, self._least_gy = doses.anatomy, doses, tissue.least_gy
        self._keys = [(name, index) for name in wanted for index in wanted[name]]
        readings = [
            (tissue.reading(anatomy, anatomy.points(anatomy[name], doses.route)), indices)
            for name, indices in wanted.items()
        ]
        parts = [reading.points.positions_mm for reading, _ in readings]
        self._further = slice(sum(map(len, parts)), None)
        points_mm = np.vstack(parts if further_mm is None else [*parts, further_mm])
        self._sweep = LetSweep(*doses.source.let_probes(points_mm, doses.scenarios), readings)

    def __call__(
        self, weights: Floats, least_gy: Floats | None = None
    ) -> dict[tuple[str | Combined, Index], Floats]:
        """Return each index, of shape (plans, scenarios). The weights include the RBE."""
        least_gy = np.full(len(weights), self._least_gy) if least_gy is None else least_gy
        with progress_bar(ProgressReporter(), "LET") as advance:
            table = self._sweep.indices(weights, least_gy, self._doses.scenarios, advance)
        pairs = zip(self._keys, table, strict=True)
        return {key: values + self._doses.offsets_of(*key) for key, values in pairs}

    def further(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """Return each plan's nominal dose at the further points, and that times its LET."""
        with single_threaded_blas():
            return [
                (dose[self._further].copy(), product[self._further].copy())
                for *_, dose, product in self._sweep.read(weights, [NOMINAL])
            ]


class Let(Quantity):
    """The maps are of the planning CT, and the indices of each scenario's image."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        study = self.study
        self._tissue, self._variable = study.tissue, study.alpha_beta_gy is not None
        check_has_let(machine_of(study.pln), self._variable)
        if evaluator.on_tables.route.calculation is not BEAM_TABLES:
            raise InputError("LET needs beam tables, which do not cover this dose engine.")
        if is_direct(study.pln):
            notify("LET is calculated from beam tables, even with the engine 'direct'.")

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return study.reports_let

    def added_to(self, plans: Plans, stf: SteeringInformation) -> Iterator[PlanResult]:
        logger.info("Calculating the LET")
        study, tissue, evaluator = self.study, self._tissue, self.evaluator.on_tables
        weights, labels = study.rbe * weights_of(plans), self._labels()
        wanted: Wanted = {name: list(labels[name].values()) for name in labels}
        least_gy = np.array([tissue.least_gy or LEAST_DOSE * p.dose.max() for p in plans.values()])
        others = [
            LetReader(d, tissue, wanted)(weights, least_gy) for d in evaluator.other_images(stf)
        ]

        planning = evaluator.planning_ct(stf)
        inside = study.anatomy.with_dose(planning.route)
        voxels_mm = planning.source.grid.positions_mm(np.flatnonzero(inside))
        reader = LetReader(planning, tissue, wanted, voxels_mm)
        images, variable = (
            [reader(weights, least_gy), *others],
            tissue.variable_rbe(study.anatomy, voxels_mm),
        )
        for n, (plan, both) in enumerate(zip(plans.values(), reader.further(weights), strict=True)):
            yield replace(
                plan,
                let=as_cubes(averaged_let(*both) * (both[0] >= least_gy[n]), inside),
                variable_rbe_dose=as_cubes(variable.of(*both).values, inside)
                if self._variable
                else None,
                let_indices={
                    name: {
                        label: np.concatenate([image[name, index][n] for image in images])
                        for label, index in labels[name].items()
                    }
                    for name in labels
                },
            )

    def _labels(self) -> dict[str, dict[str, Index]]:
        """Return each structure's indices by label: the standard ones, and its goals'."""
        usual = LET_INDICES | (VARIABLE_RBE_INDICES if self._variable else {})
        labels = {name: dict(usual) for name in self.study.anatomy.regions}
        for goal in self.study.goals:
            if goal.index.reads_let:
                labels[goal.structure][goal.label] = goal.index
        return labels
