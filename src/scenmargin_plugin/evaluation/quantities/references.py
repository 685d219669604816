"""Comparing a plan's nominal dose with RT Dose files."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...io.dicom.dose_reader import ReferenceDose, read_dose
from ...model.geometry import VoxelGrid
from ...model.region import Region
from ...model.scenarios import NOMINAL
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import single_threaded_blas
from ...settings.settings import PROTON_RBE
from ...study.imported import IMPORTED
from ...study.study import Study
from ...text.messages import InputError, notify, rounded
from ..agreement import LEAST_SHARE, MOST_GAMMA, Agreement, gamma_index
from ..evaluator import Evaluator
from ..results import PlanResult
from .base import Plans, Quantity

logger = logging.getLogger(__name__)

#: The plan's dose is calculated at most this share of the distance criterion apart.
_STEP = 0.65

_BYTES_PER_POINT = 120


class References(Quantity):
    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        study, imported = self.study, self.study.imported
        if study.modes and not imported:
            raise InputError("A reference dose needs a finished plan: give plan, or use evaluate.")
        if not imported and len(study.plans) > 1:
            raise InputError("A reference dose is compared with one plan, or with an imported one.")
        self._plan = IMPORTED if imported else next(iter(study.plans))
        n_beams = len(study.plans[self._plan].spots.beams)
        self._numbers = imported["beam_numbers"] if imported else list(range(1, n_beams + 1))
        self._doses = [read_dose(p, study.case.identity) for p in study.settings.reference_dose]
        for dose in self._doses:
            dose.beams_among(self._numbers)  # Refuses an unknown beam before any work is done.
            if imported and imported["uid"] not in dose.plan_uids:
                notify(f"{dose.name} is the dose of another plan than the imported one.")

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return bool(study.settings.reference_dose)

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        for name, plan in plans.items():
            doses = self._doses if name == self._plan else []
            yield replace(plan, references=[self._compared(dose, plan, spots) for dose in doses])

    def _compared(self, dose: ReferenceDose, plan: PlanResult, spots: Spots) -> Agreement:
        logger.info("Comparing with %s", dose.name)
        anatomy, source = self.evaluator.anatomy, self.evaluator.planning_ct(spots).source
        rbe, fractions = rbe_of(dose, self.study), self.study.setup.fractions_in_dose
        criteria, weights = self.study.settings.gamma, rbe * plan.weights
        beams = dose.beams_among(self._numbers)

        def calculated(grid: VoxelGrid) -> Floats:
            job = f"The comparison with {dose.name}"
            require_memory(_BYTES_PER_POINT * grid.n_voxels, job, "Export a smaller dose grid.")
            points_mm = grid.positions_mm(np.arange(grid.n_voxels))
            cube, within = (
                np.full(grid.n_voxels, np.nan, np.float32),
                anatomy.patient.contains(points_mm),
            )
            with single_threaded_blas():
                probe = source.probe(points_mm[within], [NOMINAL], anatomy.with_dose)
                cube[within] = probe.beam_doses(weights[None], NOMINAL)[0, beams].sum(axis=0)
            return cube.reshape(grid.shape)

        reference = dose.dose_gy * (fractions if dose.one_fraction else 1)
        difference = calculated(dose.grid) - reference
        counted = ~np.isnan(difference) & (reference > LEAST_SHARE * reference.max())
        if not counted.any():
            raise InputError(f"The dose of {dose.name} lies outside the patient.")
        fine = _around(Region.of(dose.grid, counted).grid, criteria[1])
        judged = fine, np.nan_to_num(calculated(fine))
        gamma = gamma_index((dose.grid, reference), judged, counted, *criteria)
        facts = dose.name, self._plan, dose.beam_numbers, rbe, *criteria
        agreement = Agreement(*facts, dose.grid, reference, difference, gamma)
        _mention_factor(agreement, fractions)
        return agreement


def rbe_of(dose: ReferenceDose, study: Study) -> float:
    if not dose.effective or study.rbe != 1:
        return study.rbe if dose.effective else 1.0
    if study.setup.machine.radiation != "protons":
        raise InputError(f"{dose.name} is an effective dose. Export the physical one, or set rbe.")
    notify(f"{dose.name} is an effective dose, so it is compared for an RBE of {PROTON_RBE:g}.")
    return PROTON_RBE


def _around(box: VoxelGrid, distance_mm: float) -> VoxelGrid:
    """Return a finer grid that holds a box's points, and all that the search reaches from them."""
    parts = np.ceil(np.divide(box.spacing_mm, _STEP * distance_mm))
    spacing = box.spacing_mm / parts
    room = np.ceil(MOST_GAMMA * distance_mm / spacing)
    size = ((np.array(box.size) - 1) * parts + 2 * room + 1).astype(int)
    return VoxelGrid(
        *(tuple(values.tolist()) for values in (size, spacing, box.origin_mm - room * spacing))
    )


def _mention_factor(agreement: Agreement, fractions: int) -> None:
    """Planning systems label their doses loosely, so name the mistake that a factor points to."""
    causes: dict[float, str] = {
        PROTON_RBE: "Is it a physical dose?",
        1 / PROTON_RBE: "Is it an effective dose?",
        **({fractions: "Is it the dose of one fraction?"} if fractions > 1 else {}),
    }
    for factor, cause in causes.items():
        if abs(agreement.dose_ratio / factor - 1) < 0.03:
            ratio = agreement.dose_ratio
            notify(f"The plan gives {rounded(ratio)} times the dose of {agreement.name}. {cause}")
