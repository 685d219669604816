"""The final calculation on images other than the planning CT."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
from pyRadPlan import CT, Plan, SteeringInformation, StructureSet

from ..beams.frame import Frame
from ..beams.patient import Patient
from ..beams.placement import thinned
from ..beams.tracing import depths_at
from ..core.arrays import Floats
from ..core.images import as_image
from ..core.messages import InputError, rounded
from ..core.scenarios import Scenario, deal
from ..evaluation.sweep import no_extremes, widen
from ..images.image import Image, Series
from ..toolkit.case import Case, make_voi
from ..toolkit.density import further_patients, overrides_of, patient_of, with_overrides
from ..toolkit.density_checks import in_path
from ..toolkit.engines.choice import final_engine_for
from ..toolkit.images import check_count, scenarios_of
from ..toolkit.machines.plans import machine_behind
from ..toolkit.stf import frame_of
from .meter import Elsewhere, Labels, Meter
from .reading import Anatomy, View

logger = logging.getLogger(__name__)

#: What an image may lack of the target, and of a beam's path. Both are found on a coarse grid.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_CC = 0.02, 0.5


class OtherImages:
    """Making one checks that each image shows the target and the beams' way to it."""

    def __init__(
        self,
        series: Series,
        case: Case,
        anatomy: Anatomy,
        target: str,
        pln: Plan,
        stf: SteeringInformation,
        eval_mm: float,
    ) -> None:
        self._images, self._share_errors = series.images, series.share_errors
        self._rbe = float(pln.prop_opt.get("rbe", 1.0))
        self._case, self._anatomy, self._pln, self._stf = case, anatomy, pln, stf
        self._eval_mm, self._target_mm = eval_mm, thinned(anatomy.regions[target].centres_mm())
        phases = sum(image.is_phase for image in self._images) + series.planning_is_phase
        self.n_phases, self._phase_share = (phases, 1 / phases) if phases > 1 else (0, 0.0)
        #: The planning CT's share of the time in the accumulated dose, if there is one.
        self.own_share = self._phase_share * series.planning_is_phase if phases > 1 else None
        for image in self._images:
            self._check_scanned(image, target)

    def _check_scanned(self, image: Image, target: str) -> None:
        moved_mm = image.warp(self._target_mm)
        lacking = image.unscanned.centres_mm()
        lacking = lacking[self._anatomy.patient.contains(lacking)]
        if image.unscanned.contains(moved_mm).mean() > _NEGLIGIBLE_SHARE:
            raise InputError(f"The image {image.name!r} does not show all of {target!r}.")
        for number, beam in enumerate(self._stf.beams, start=1):
            lost_cc = in_path(beam, lacking, moved_mm).sum() * image.unscanned.image.voxel_cc
            if lost_cc > _NEGLIGIBLE_CC:
                raise InputError(
                    f"The image {image.name!r} cuts off {rounded(lost_cc)} cc of the patient in "
                    f"the path of beam {number}, so its ranges would be wrong."
                )

    def crossed(self, scenarios: Sequence[Scenario]) -> list[Scenario]:
        """Return the planning CT's scenarios, then each image's, which begin with no error.

        An image that the plan was made for keeps those of the errors that it had then.
        """
        picked = deal(len(scenarios), len(self._images), self._share_errors)
        listed = [scenarios[s]._replace(image=n) for n, own in enumerate(picked) for s in own]
        asked = set(scenarios)
        listed += [s for s in scenarios_of(self._pln).scenarios if s._replace(image=0) in asked]
        check_count(len(listed := list(dict.fromkeys(listed))))
        return sorted(listed, key=lambda scenario: scenario.image)

    def cases(self) -> Iterator[Case]:
        return map(self._case_of, self._images)

    def views(self, scenarios: Sequence[Scenario]) -> Iterator[View]:
        """Yield each image with its own scenarios. One at a time takes little memory."""
        for number, image in enumerate(self._images, start=1):
            case, engine = self._case_of(image), final_engine_for(self._pln)
            route = engine.final_route(case.ct, self._eval_mm)
            yield View(
                Anatomy(case.cst, self._anatomy.planned),
                route,
                engine.final_source(case.ct, case.cst, self._stf, route),
                [own._replace(image=0) for own in scenarios if own.image == number],
                image.warp,
            )

    def measure(
        self, labels: Labels, weights: Floats, scenarios: Sequence[Scenario], points_mm: Floats
    ) -> Elsewhere:
        """The points are the planning CT's."""
        total = np.zeros((len(weights), len(points_mm)), np.float32)
        found, views = Elsewhere([], no_extremes(*total.shape), total), self.views(scenarios)
        for image in self._images:
            logger.info("Evaluating on %s", image.name)
            fields, extremes, nominal = Meter(next(views), self._rbe).measure_at(
                labels, weights, image.warp(points_mm)
            )
            found.by_scenario.append(fields)
            widen(found.extremes, extremes)
            total += self._phase_share * image.is_phase * nominal
        return found

    def accounts(self) -> list[dict[str, object]]:
        """Return `Results.images`."""
        ct, cst, machine = self._case.ct, self._case.cst, machine_behind(self._stf, self._pln)
        physics = self._pln.prop_dose_calc, machine.radiation
        frames = [frame_of(beam, machine) for beam in self._stf.beams]
        before, accounts = _depths(patient_of(ct, cst, *physics), frames, self._target_mm), []
        for image in self._images:
            (patient,) = further_patients(ct, Series((image,)), *physics)
            changes = _depths(patient, frames, image.warp(self._target_mm)) - before
            depths = [[own.mean(), *np.percentile(own, [5, 95])] for own in changes]
            facts = {"name": image.name, "is_phase": image.is_phase, **asdict(image.quality)}
            accounts.append(facts | {"depth_changes_mm": np.round(depths, 2).tolist()})
        return accounts

    def _case_of(self, image: Image) -> Case:
        ct = with_overrides(CT(cube_hu=as_image(image.hu, image.grid)), overrides_of(self._case.ct))
        vois = [
            make_voi(voi.name, voi.voi_type, image.regions[voi.name].whole(), ct)
            for voi in self._case.cst.vois
        ]
        return Case(image.name, ct, StructureSet(vois=vois, ct_image=ct))


def _depths(patient: Patient, frames: Sequence[Frame], points_mm: Floats) -> Floats:
    return np.array([depths_at(patient, frame, frame.seen(points_mm)) for frame in frames])
