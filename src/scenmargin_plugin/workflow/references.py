"""Comparing a plan's nominal dose with RT Dose files."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.arrays import Floats, Mask
from ..core.geometry import VoxelGrid
from ..core.memory import require_memory
from ..core.messages import InputError, notify, rounded
from ..core.parallel import single_threaded_blas
from ..core.region import Region
from ..core.scenarios import NOMINAL
from ..dicom.dose_reader import ReferenceDose, read_dose
from ..dose.operator import DoseSource
from ..evaluation.agreement import LEAST_SHARE, MOST_GAMMA, Agreement, gamma_index, gamma_library
from ..evaluation.results import Results
from ..toolkit.case import Case
from .imported import IMPORTED
from .settings import Settings

logger = logging.getLogger(__name__)

#: What clinics take for protons.
_CLINICAL_RBE = 1.1

#: The plan's dose is calculated at most this share of the distance criterion apart.
_STEP = 0.65

_BYTES_PER_POINT = 120


class References:
    """Making one reads and checks the files."""

    def __init__(
        self,
        settings: Settings,
        case: Case,
        plans: Sequence[str],
        n_beams: int,
        imported: Mapping[str, Any] | None,
    ) -> None:
        """`imported` is the run's account of an imported plan."""
        if not imported and len(plans) > 1:
            raise InputError("A reference dose is compared with one plan, or with an imported one.")
        gamma_library()
        self._plan, self._criteria = IMPORTED if imported else plans[0], settings.gamma
        self._numbers = imported["beam_numbers"] if imported else list(range(1, n_beams + 1))
        self._doses = [read_dose(path, case.identity) for path in settings.reference_dose]
        for dose in self._doses:
            self._beams(dose)
            if imported and imported["uid"] not in dose.plan_uids:
                notify(f"{dose.name} is the dose of another plan than the imported one.")

    def _beams(self, dose: ReferenceDose) -> list[int]:
        """Return the places in the plan of the beams that a file holds the dose of."""
        numbers = self._numbers
        if unknown := set(dose.beam_numbers or ()) - set(numbers):
            raise InputError(
                f"{dose.name} is of beam {min(unknown)}, which the plan does not have."
            )
        return [numbers.index(number) for number in dose.beam_numbers or numbers]

    def compared(
        self, results: Results, source: DoseSource, patient: Region, inside: Mask
    ) -> list[Agreement]:
        """`inside` marks the patient in the source's grid."""
        return [self._compared(dose, results, source, patient, inside) for dose in self._doses]

    def _compared(
        self,
        dose: ReferenceDose,
        results: Results,
        source: DoseSource,
        patient: Region,
        inside: Mask,
    ) -> Agreement:
        logger.info("Comparing with %s", dose.name)
        rbe, fractions = _rbe(dose, results), results.settings["fractions"]
        weights = np.zeros(source.n_spots)
        for own in (source.beams[n] for n in self._beams(dose)):
            weights[own] = rbe * results.plans[self._plan].weights[own]

        def calculated(grid: VoxelGrid) -> Floats:
            job = f"The comparison with {dose.name}"
            require_memory(_BYTES_PER_POINT * grid.n_voxels, job, "Export a smaller dose grid.")
            points_mm = grid.positions_mm(np.arange(grid.n_voxels))
            cube, within = np.full(grid.n_voxels, np.nan, np.float32), patient.contains(points_mm)
            with single_threaded_blas():
                probe = source.probe(points_mm[within], [NOMINAL], inside)
                ((*_, cube[within]),) = probe.doses(weights[None], [NOMINAL])
            return cube.reshape(grid.shape)

        reference = dose.dose_gy * (fractions if dose.one_fraction else 1)
        difference = calculated(dose.grid) - reference
        counted = ~np.isnan(difference) & (reference > LEAST_SHARE * reference.max())
        if not counted.any():
            raise InputError(f"The dose of {dose.name} lies outside the patient.")
        fine = _around(Region.of(dose.grid, counted).grid, self._criteria[1])
        judged = fine, np.nan_to_num(calculated(fine))
        gamma = gamma_index((dose.grid, reference), judged, counted, *self._criteria)
        facts = dose.name, self._plan, dose.beam_numbers, rbe, *self._criteria
        agreement = Agreement(*facts, dose.grid, reference, difference, gamma)
        _mention_factor(agreement, fractions)
        return agreement


def _rbe(dose: ReferenceDose, results: Results) -> float:
    if not dose.effective or results.rbe != 1:
        return results.rbe if dose.effective else 1.0
    if results.settings["radiation"] != "protons":
        raise InputError(f"{dose.name} is an effective dose. Export the physical one, or set rbe.")
    notify(f"{dose.name} is an effective dose, so it is compared for an RBE of {_CLINICAL_RBE:g}.")
    return _CLINICAL_RBE


def _around(box: VoxelGrid, distance_mm: float) -> VoxelGrid:
    """Return a finer grid that holds a box's points, and all that the search reaches from them."""
    parts = np.ceil(np.divide(box.spacing_mm, _STEP * distance_mm))
    spacing = box.spacing_mm / parts
    room = np.ceil(MOST_GAMMA * distance_mm / spacing)
    size = ((np.array(box.size) - 1) * parts + 2 * room + 1).astype(int)
    return VoxelGrid(
        *(tuple(own.tolist()) for own in (size, spacing, box.origin_mm - room * spacing))
    )


def _mention_factor(agreement: Agreement, fractions: int) -> None:
    """Planning systems label their doses loosely, so name the slip that a factor points to."""
    causes: dict[float, str] = {
        _CLINICAL_RBE: "Is it a physical dose?",
        1 / _CLINICAL_RBE: "Is it an effective dose?",
        **({fractions: "Is it the dose of one fraction?"} if fractions > 1 else {}),
    }
    for factor, cause in causes.items():
        if abs(agreement.dose_ratio / factor - 1) < 0.03:
            ratio = agreement.dose_ratio
            notify(f"The plan gives {rounded(ratio)} times the dose of {agreement.name}. {cause}")
