"""Reading an RT Dose to compare with."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset, dcmread
from pydicom.uid import RTDoseStorage

from ...model.geometry import VoxelGrid
from ...runtime.arrays import Floats
from ...text.messages import InputError
from .image import SAME_PLACE_MM
from .single import opened
from .values import number, numbers, text

_TYPES = ("PHYSICAL", "EFFECTIVE")
#: For each kind of sum: if it is of some beams only, and if of one fraction only.
_SUMS = {
    "PLAN": (False, False),
    "FRACTION": (False, False),
    "FRACTION_SESSION": (False, True),
    "BEAM": (True, False),
    "BEAM_SESSION": (True, True),
}


@dataclass(frozen=True)
class ReferenceDose:
    name: str
    grid: VoxelGrid
    dose_gy: Floats
    effective: bool
    one_fraction: bool
    #: None for the whole plan.
    beam_numbers: list[int] | None
    plan_uids: list[str]

    def beams_among(self, numbers: list[int]) -> list[int]:
        """Return the places of this dose's beams in a plan whose beams have these numbers."""
        in_dose = self.beam_numbers or numbers
        if unknown := set(in_dose) - set(numbers):
            raise InputError(
                f"{self.name} is of beam {min(unknown)}, which the plan does not have."
            )
        return [numbers.index(number) for number in in_dose]


def doses_beside(plan: Path, uid: str) -> list[Path]:
    """Return the RT Doses of a plan that lie in its folder."""
    found = []
    for path in sorted(filter(Path.is_file, plan.parent.iterdir())):
        with (
            suppress(Exception),
            warnings.catch_warnings(action="ignore"),
        ):  # Any file may be there.
            header = dcmread(path, stop_before_pixels=True)
            is_dose = header.SOPClassUID == RTDoseStorage and header.DoseSummationType in _SUMS
            is_usable = is_dose and header.DoseUnits == "GY" and header.DoseType in _TYPES
            if is_usable and header.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == uid:
                found.append(path)
    return found


def read_dose(path: Path, identity: Dataset | None) -> ReferenceDose:
    with opened(path, RTDoseStorage, identity) as dataset:
        for keyword, known in (
            ("DoseUnits", ("GY",)),
            ("DoseType", _TYPES),
            ("DoseSummationType", _SUMS),
        ):
            if (found := text(dataset, keyword)) not in known:
                raise InputError(f"{path} has the {keyword} {found!r}, not {' or '.join(known)}.")
        of_beams, one_fraction = _SUMS[text(dataset, "DoseSummationType")]
        plans = dataset.get("ReferencedRTPlanSequence") or []
        beams = [
            int(beam.ReferencedBeamNumber)
            for plan in plans
            for group in plan.get("ReferencedFractionGroupSequence") or []
            for beam in group.get("ReferencedBeamSequence") or []
        ]
        if of_beams and not beams:
            raise InputError(f"{path} is the dose of a beam, but does not say of which.")
        dose_gy = dataset.pixel_array * np.float32(number(dataset, "DoseGridScaling", np.nan))
        if not dose_gy.max() > 0:
            raise InputError(f"{path} holds no dose.")
        return ReferenceDose(
            path.name,
            *_along_lps(dose_gy, dataset, path),
            text(dataset, "DoseType") == "EFFECTIVE",
            one_fraction,
            sorted(set(beams)) if of_beams else None,
            [str(plan.ReferencedSOPInstanceUID) for plan in plans],
        )


def _along_lps(cube: Floats, dataset: Dataset, path: Path) -> tuple[VoxelGrid, Floats]:
    rows = numbers(dataset, "ImageOrientationPatient").reshape(2, 3)
    axes = np.vstack((rows, np.cross(*rows)))
    steps = np.diff(numbers(dataset, "GridFrameOffsetVector"))
    if cube.ndim != 3 or min(cube.shape) < 2 or np.ptp(steps) > SAME_PLACE_MM:
        raise InputError(f"{path} must hold a volume of evenly spaced planes.")
    if np.abs(axes - np.rint(axes)).max() > 1e-3:
        raise InputError(f"The grid of {path} is oblique. Export it along the patient's axes.")
    spacing = np.append(numbers(dataset, "PixelSpacing")[::-1], steps.mean())
    # The first offset is 0, or else the offsets are the planes' own heights.
    moves, origin_mm = np.rint(axes) * spacing[:, None], numbers(dataset, "ImagePositionPatient")
    order = np.abs(moves).argmax(axis=0)
    cube, step_mm = cube.T.transpose(order), moves[order, range(3)]
    origin_mm = origin_mm + np.minimum(step_mm, 0) * (np.array(cube.shape) - 1)
    cube = np.flip(cube, tuple(np.flatnonzero(step_mm < 0)))
    grid = VoxelGrid(cube.shape, tuple(np.abs(step_mm).tolist()), tuple(origin_mm.tolist()))
    return grid, np.ascontiguousarray(cube.T)
