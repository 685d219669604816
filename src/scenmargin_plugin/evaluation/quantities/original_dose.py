"""An imported plan's own dose, which tells a wrong beam model from a bad plan."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...io.dicom.dose_reader import ReferenceDose, doses_beside, read_dose
from ...model.geometry import interpolate
from ...model.goals.goal import of_dose
from ...model.goals.indices import DVH_VOLUMES, Dvh, standard_indices
from ...model.scenarios import NOMINAL, Scenario
from ...physics.spots.spots import Spots
from ...runtime.arrays import Floats
from ...runtime.parallel import single_threaded_blas
from ...study.imported import IMPORTED, BeamOffset, OriginalDose
from ...study.study import Study
from ...text.messages import InputError
from ..agreement import LEAST_SHARE
from ..evaluator import Evaluator
from ..results import PlanResult
from .base import Plans, Quantity
from .references import rbe_of

#: The offsets in range that are tried. One beyond them is reported as the last.
_OFFSETS_MM = np.arange(-15.0, 16.0)
#: The points of each file at which the beams are fitted.
_POINTS = 20_000


class _Theirs(NamedTuple):
    """One file's dose, in the plan's own terms: for the whole course, and with its RBE."""

    file: ReferenceDose
    factor: float
    #: Counted from 0.
    beams: list[int]

    def at(self, points_mm: Floats) -> Floats:
        cells = self.file.grid.steps(points_mm - self.file.grid.origin_mm)
        return self.factor * interpolate(self.file.dose_gy, cells, False)


class OriginalDoses(Quantity):
    """Takes those of the reference doses that are the plan's, or else the files beside the plan."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        study, settings = self.study, self.study.settings
        assert study.imported
        uid, self._numbers = study.imported["uid"], study.imported["beam_numbers"]
        beside = doses_beside(settings.plan, uid) if settings.plan else []
        files = (read_dose(path, study.case.identity) for path in settings.reference_dose or beside)
        self._theirs = _each_beam_once([self._in_our_terms(f) for f in files if uid in f.plan_uids])

    @staticmethod
    def is_asked_for(study: Study) -> bool:
        return bool(study.imported)

    def _in_our_terms(self, file: ReferenceDose) -> _Theirs:
        study, beams = self.study, file.beams_among(self._numbers)
        fractions = study.setup.fractions_in_dose if file.one_fraction else 1
        return _Theirs(file, fractions * study.rbe / rbe_of(file, study), beams)

    def added_to(self, plans: Plans, spots: Spots) -> Iterator[PlanResult]:
        for name, plan in plans.items():
            yield (
                replace(plan, original_dose=self._original_dose(plan, spots))
                if name == IMPORTED
                else plan
            )

    def _original_dose(self, plan: PlanResult, spots: Spots) -> OriginalDose | None:
        if not self._theirs:
            return self.study.original_dose
        found = OriginalDose(
            files=[theirs.file.name for theirs in self._theirs],
            beams=[beam for one in self._theirs for beam in self._offsets(one, plan, spots)],
            indices={},
            dvhs={},
        )
        if len(found["beams"]) < len(self._numbers):
            return found
        anatomy, doses_gy = self.evaluator.anatomy, self.study.prescription.by_structure
        goals = of_dose(self.study.goals)
        for name in dict.fromkeys([*self.study.planned, *(goal.structure for goal in goals)]):
            if name in anatomy.regions:
                points_mm, n_close, volume_cc = anatomy.points(anatomy[name])
                dose = np.sum([theirs.at(points_mm) for theirs in self._theirs], axis=0)
                dvh, indices = Dvh.of(dose, n_close, volume_cc), standard_indices(doses_gy[name])
                indices |= {goal.label: goal.index for goal in goals if goal.structure == name}
                found["indices"][name] = {label: index.of(dvh) for label, index in indices.items()}
                found["dvhs"][name] = dvh.dose_at(DVH_VOLUMES).round(3).tolist()
        return found

    def _offsets(self, theirs: _Theirs, plan: PlanResult, spots: Spots) -> Iterator[BeamOffset]:
        cube, weights = theirs.file.dose_gy, self.study.rbe * plan.weights[None]
        voxels = np.random.default_rng(0).permutation(
            np.flatnonzero(cube > LEAST_SHARE * cube.max())
        )
        points_mm = theirs.file.grid.positions_mm(voxels[:_POINTS])
        if not len(points_mm := points_mm[self.evaluator.anatomy.patient.contains(points_mm)]):
            raise InputError(f"The dose of {theirs.file.name} lies outside the patient.")
        shortened = [Scenario(range_abs_mm=mm) for mm in _OFFSETS_MM.tolist()]
        with single_threaded_blas():
            probe = self._pencil_beam.planning_ct(spots).source.probe(points_mm, shortened)
            ours = np.vstack([probe.beam_doses(weights, scenario) for scenario in shortened])
            judged = self.evaluator.planning_ct(spots).source.probe(points_mm, [NOMINAL])
            ours += judged.beam_doses(weights, NOMINAL) - probe.beam_doses(weights, NOMINAL)
        fitted = fitted_offsets(ours[:, theirs.beams], theirs.at(points_mm))
        for beam, range_mm, factor in zip(theirs.beams, *fitted.tolist(), strict=True):
            yield BeamOffset(
                number=self._numbers[beam], range_mm=range_mm, output_percent=100 * (1 / factor - 1)
            )

    @cached_property
    def _pencil_beam(self) -> Evaluator:
        return Evaluator(self.study, self.study.setup.engine.on_tables())


def fitted_offsets(ours: Floats, theirs: Floats) -> Floats:
    """Return by how many mm each beam must be shortened to give their dose, and each one's factor.

    `ours` has the shape (`_OFFSETS_MM`, beams, points).
    """

    def gaps(fit: Floats) -> Floats:
        offsets_mm, factors = fit.reshape(2, -1)
        shares = np.maximum(1 - np.abs(_OFFSETS_MM[:, None] - offsets_mm), 0)
        return np.tensordot(shares * factors, ours, 2) - theirs

    sums, count = ours.sum(axis=1, dtype=float), ours.shape[1]
    scales = (sums @ theirs / (np.square(sums).sum(axis=1) + 1e-30)).clip(1e-3, 1e3)
    best = np.square(scales[:, None] * sums - theirs).sum(axis=1).argmin()
    start = np.repeat(
        [np.clip(_OFFSETS_MM[best] + 0.3, *_OFFSETS_MM[[1, -2]]), scales[best]], count
    )
    bounds = np.repeat([[_OFFSETS_MM[0], 1e-4], [_OFFSETS_MM[-1], 1e4]], count, axis=1)
    return least_squares(gaps, start, bounds=bounds, x_scale="jac").x.reshape(2, -1)


def _each_beam_once(files: Sequence[_Theirs]) -> list[_Theirs]:
    """Take the files of single beams if there are all, since they tell the beams apart best."""
    taken: list[_Theirs] = []
    for theirs in sorted(files, key=lambda theirs: len(theirs.beams)):
        if not {*theirs.beams} & {beam for one in taken for beam in one.beams}:
            taken.append(theirs)
    largest = max(files, key=lambda theirs: len(theirs.beams), default=None)
    return [largest] if largest and len(largest.beams) > sum(len(t.beams) for t in taken) else taken
