"""Adding LET, and the dose of a variable RBE, to evaluated plans."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.core import ProgressReporter

from ..core.arrays import Floats
from ..core.messages import InputError, folded, match_name, notify
from ..core.scenarios import Scenario
from ..dose.tables.probe import TableProbe
from ..dose.tables.source import TableSource
from ..evaluation.let import LEAST_DOSE, LetSweep
from ..evaluation.results import Results
from ..toolkit.anatomy import voxel_grid
from ..toolkit.case import Case
from ..toolkit.engines.choice import table_engine_for
from ..toolkit.machines.plans import machine_of
from ..toolkit.progress import progress_bar
from .reading import Anatomy
from .settings import USUAL_ALPHA_BETA_GY

logger = logging.getLogger(__name__)

_ELSEWHERE = "default"


class LetReader:
    """Making one checks that it can be done."""

    def __init__(
        self,
        case: Case,
        pln: Plan,
        anatomy: Anatomy,
        eval_mm: float,
        alpha_beta_gy: float | Mapping[str, float] | None,
    ) -> None:
        self._case, self._anatomy, self._fractions = case, anatomy, pln.num_of_fractions
        self._engine, machine = table_engine_for(pln), machine_of(pln)
        self._route = self._engine.final_route(case.ct, eval_mm)
        if machine.radiation == "photons":
            raise InputError("LET needs beam tables of ions; photons have none.")
        if not self._route.tables:
            raise InputError("LET needs beam tables, which do not cover this dose engine.")
        if np.isnan(machine.curve(machine.energies_mev[0]).let).any():
            raise InputError(f"The {machine.radiation} machine {machine.name!r} has no LET data.")
        if alpha_beta_gy is not None and machine.radiation != "protons":
            raise InputError(f"McNamara's RBE is for protons, not {machine.radiation}.")
        if pln.prop_dose_calc.get("exact"):
            notify("LET is calculated from beam tables, even with the setting exact.")
        given = alpha_beta_gy if isinstance(alpha_beta_gy, Mapping) else {_ELSEWHERE: alpha_beta_gy}
        names = [*anatomy.regions, *anatomy.empty]
        self._ratios = {
            match_name(name, names, "structure") if folded(name) != _ELSEWHERE else None: ratio
            for name, ratio in given.items()
            if ratio
        }

    def added_to(
        self, results: Results, stf: SteeringInformation, images: Iterable[Case] = ()
    ) -> Results:
        """The maps are of the planning CT, and the indices of each scenario's own image."""
        logger.info("Calculating the LET")
        anatomy, plans = self._anatomy, results.plans
        weights = np.array([plan.weights for plan in plans.values()])
        inside = anatomy.with_dose(self._route)
        voxels_mm = voxel_grid(self._route.grid).positions_mm(np.flatnonzero(inside))

        def read(number: int, case: Case, further_mm: Floats) -> tuple[LetSweep, Floats]:
            scenarios = [s._replace(image=0) for s in results.scenarios if s.image == number]
            sweep = self._sweep(case, stf, results, scenarios, further_mm)
            with progress_bar(ProgressReporter(), "LET") as advance:
                return sweep, sweep.indices(weights, scenarios, advance)

        def cube(values: Floats | None) -> Floats | None:
            if values is None:
                return None
            filled = np.zeros(inside.shape, dtype=np.float32)
            filled[inside] = values
            return filled

        further = [read(n, case, voxels_mm[:0])[1] for n, case in enumerate(images, start=1)]
        sweep, own = read(0, self._case, voxels_mm)
        tables = np.concatenate([own, *further], axis=-1)
        made = {
            name: replace(
                plans[name],
                let=cube(let),
                variable_rbe_dose=cube(variable),
                let_indices={
                    structure: dict(zip(sweep.labels, rows, strict=True))
                    for structure, rows in zip(anatomy.regions, table, strict=True)
                },
            )
            for name, table, (let, variable) in zip(plans, tables, sweep.maps(weights), strict=True)
        }
        return replace(results, plans=made)

    def _sweep(
        self,
        case: Case,
        stf: SteeringInformation,
        results: Results,
        scenarios: Sequence[Scenario],
        further_mm: Floats,
    ) -> LetSweep:
        anatomy = self._anatomy if case is self._case else Anatomy(case.cst, self._anatomy.planned)
        source = self._engine.final_source(case.ct, case.cst, stf, self._route)
        assert isinstance(source, TableSource)
        structures = [anatomy.points(region, self._route) for region in anatomy.regions.values()]
        points_mm = np.concatenate([*(own.positions_mm for own in structures), further_mm])
        probe = TableProbe(source.tables, points_mm, scenarios)
        prescription = results.prescriptions_gy[results.shown[0]]
        whole_gy = np.array([prescription or plan.dose.max() for plan in results.plans.values()])
        return LetSweep(
            probe,
            probe.times_let(),
            structures,
            LEAST_DOSE * whole_gy / results.rbe,
            self._painted(anatomy, points_mm),
            self._fractions,
        )

    def _painted(self, anatomy: Anatomy, points_mm: Floats) -> Floats | None:
        """Return each point's alpha over beta. Where structures overlap, the smallest decides."""
        if not self._ratios:
            return None
        ratios = np.full(len(points_mm), self._ratios.get(None, USUAL_ALPHA_BETA_GY), np.float32)
        for name, region in sorted(anatomy.regions.items(), key=lambda own: -own[1].count):
            if name in self._ratios:
                ratios[region.contains(points_mm)] = self._ratios[name]
        return ratios
