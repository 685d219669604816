"""Recalculates plans in many scenarios, and keeps of each point only its extreme doses."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..dose.operator import DoseSource
from ..dose.probe import Probe
from ..model.goals.indices import DVH_VOLUMES, Index
from ..model.scenarios import NOMINAL, Scenario, group_by_pose, group_by_view, range_error
from ..runtime.arrays import Floats, Mask
from ..runtime.compiled import compiled
from ..runtime.memory import require_memory
from ..runtime.parallel import map_scenarios, single_threaded_blas, tasks_in_flight
from ..runtime.progress import Progress, quiet
from .readings import StructureReading

#: A task sets up each plan afresh, and may be sent to a worker. These keep that worth while.
_LEAST_SHIFTS = 8
_MOST_TASKS = 48


class SweptStructure(NamedTuple):
    """What one structure gave. Arrays lead with the axes (plans, scenarios), or (plans,)."""

    volume_cc: float
    indices: dict[Index, Floats]
    #: The dose at each of `DVH_VOLUMES`.
    dvhs: Floats
    #: Where the highest dose lies.
    peaks_mm: Floats
    #: The indices of each point's lowest and highest dose, of shape (plans, 2), and their DVHs.
    extreme_indices: dict[Index, Floats]
    extreme_dvhs: Floats


class Swept(NamedTuple):
    structures: list[SweptStructure]
    #: The lowest and the highest dose of all points, of shape (plans, 2, points).
    extremes: Floats


class _Part(NamedTuple):
    """A structure among all the points of a sweep."""

    span: slice
    reading: StructureReading

    def row(
        self,
        dose: Floats,
        product: Floats | None = None,
        least_gy: float = 0.0,
        variance: Floats | None = None,
    ) -> Floats:
        """Return the hottest point's number, the indices, and unless they read the LET, the DVH."""
        dose, reading = dose[self.span], self.reading
        variance = None if variance is None else variance[self.span]
        if product is not None:
            return np.array([0, *reading.values(dose, product[self.span], least_gy, variance)])
        dvh = reading.dvh(dose, variance)
        head = [float(dose.argmax()), *(index.of(dvh) for index in reading.indices)]
        return np.append(head, dvh.dose_at(DVH_VOLUMES))

    def split(self, rows: Floats) -> tuple[dict[Index, Floats], Floats]:
        """Return the indices and the DVHs in some rows."""
        indices = {index: rows[..., n] for n, index in enumerate(self.reading.indices, start=1)}
        return indices, rows[..., 1 + len(self.reading.indices) :]

    def of_extremes(self, extremes: Floats) -> tuple[dict[Index, Floats], Floats]:
        if self.reading.variable_rbe:
            return {}, np.zeros(0)
        return self.split(np.array([list(map(self.row, pair)) for pair in extremes]))


class Sweep:
    """The points of some structures, and further ones, ready to be read in some scenarios."""

    def __init__(
        self,
        source: DoseSource,
        inside: Mask,
        scenarios: Sequence[Scenario],
        readings: Sequence[StructureReading],
        further_mm: Floats | None = None,
    ) -> None:
        """`inside` marks the patient's voxels in the source's grid. All or none of the `readings`
        are of the LET."""
        self._scenarios = scenarios
        self._positions = [reading.points.positions_mm for reading in readings]
        stops = np.cumsum([0, *map(len, self._positions)]).tolist()
        self._parts = list(map(_Part, map(slice, stops, stops[1:]), readings))
        self._further = slice(stops[-1], None)
        if further_mm is not None:
            self._positions.append(further_mm)
        if any(reading.variable_rbe for reading in readings):
            self._probes: Sequence[Probe] = source.let_probes(self.points_mm, scenarios)
        else:
            self._probes = [source.probe(self.points_mm, scenarios, inside)]

    @property
    def points_mm(self) -> Floats:
        """All points: those of each structure, then the further ones."""
        return np.concatenate(self._positions)

    def indices_of(self, dose: Floats, structure: int) -> dict[Index, float]:
        """Return one structure's indices for a dose at all points."""
        span, reading = self._parts[structure]
        return dict(zip(reading.indices, reading.values(dose[span]), strict=True))

    def further(self, values: Floats) -> Floats:
        return values[..., self._further]

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the dose of all points, of shape (plans, beams, points)."""
        with single_threaded_blas():
            return self._probes[0].beam_doses(weights, scenario)

    def nominal(self, weights: Floats) -> list[Floats]:
        """Return the dose of the further points, (plans, points), and any product with the LET."""
        with single_threaded_blas():
            return [
                np.array(
                    [self.further(dose).copy() for *_, dose in probe.doses(weights, [NOMINAL])]
                )
                for probe in self._probes
            ]

    def run(
        self, weights: Floats, progress: Progress = quiet, least_gy: Floats | float = 0.0
    ) -> Swept:
        """Evaluate (plans, spots) weights in each scenario, on the current executor.

        `least_gy` is the dose from which a point's LET counts, for all plans or for each.
        """
        tables = 16 * len(self._scenarios) * len(self._parts) * len(DVH_VOLUMES)
        require_memory(
            len(weights) * (8 * (tasks_in_flight() + 2) * self._probes[0].n_points + tables),
            "The evaluation",
            "Use a larger eval_mm, or fewer plans or scenarios.",
        )
        batches = batches_of(self._scenarios)
        rows: dict[tuple[int, Scenario], list[Floats]] = {}
        extremes = no_extremes(len(weights), self._probes[0].n_points)
        for read, batch_extremes in map_scenarios(
            partial(
                _run, self._probes, weights, np.broadcast_to(least_gy, len(weights)), self._parts
            ),
            batches,
        ):
            rows |= read
            widen(extremes, batch_extremes)
            progress(len(rows) // len(weights), sum(map(len, batches)))

        structures = []
        for n, part in enumerate(self._parts):
            table = np.array(
                [[rows[p, s][n] for s in self._scenarios] for p in range(len(weights))]
            )
            indices, dvhs = part.split(table)
            peaks_mm = self._positions[n][table[..., 0].astype(int)]
            found = part.reading.points.volume_cc, indices, dvhs, peaks_mm
            structures.append(SweptStructure(*found, *part.of_extremes(extremes)))
        return Swept(structures, extremes)

    def with_extremes(self, swept: Swept) -> Swept:
        """Read the extremes again, after those of other images have widened them."""
        structures = [
            SweptStructure(*structure[:4], *part.of_extremes(swept.extremes))
            for structure, part in zip(swept.structures, self._parts, strict=True)
        ]
        return Swept(structures, swept.extremes)


def batches_of(scenarios: Sequence[Scenario]) -> list[list[Scenario]]:
    """Share out the distinct scenarios. A task traces each rotation that it has, so has one."""
    views = {view: group_by_pose(in_view) for view, in_view in group_by_view(scenarios).items()}
    usual = max(_LEAST_SHIFTS, -(-sum(map(len, views.values())) // _MOST_TASKS))
    return [
        sorted((scenario for pose in poses[n : n + size] for scenario in pose), key=range_error)
        for view, poses in views.items()
        for size in [usual * (4 if any(view.rotation_deg) else 1)]
        for n in range(0, len(poses), size)
    ]


def widen(extremes: Floats, more: Floats) -> None:
    np.minimum(extremes[:, 0], more[:, 0], out=extremes[:, 0])
    np.maximum(extremes[:, 1], more[:, 1], out=extremes[:, 1])


def no_extremes(n_plans: int, n_points: int) -> Floats:
    extremes = np.zeros((n_plans, 2, n_points), dtype=np.float32)
    extremes[:, 0] = np.inf
    return extremes


def _run(
    probes: Sequence[Probe],
    weights: Floats,
    least_gy: Floats,
    parts: Sequence[_Part],
    scenarios: Sequence[Scenario],
) -> tuple[dict[tuple[int, Scenario], list[Floats]], Floats]:
    rows, extremes = {}, no_extremes(len(weights), probes[0].n_points)
    read = (probe.doses(weights, scenarios) for probe in probes)
    for (plan, scenario, dose), *with_let in zip(*read, strict=True):
        if not _take_in(*extremes[plan], dose):
            raise ArithmeticError(f"The dose is not finite in the scenario {scenario}.")
        product = with_let[0][2] if with_let else None
        variance = probes[0].variance(weights[plan], scenario)
        rows[plan, scenario] = [part.row(dose, product, least_gy[plan], variance) for part in parts]
    return rows, extremes


@compiled(nogil=True)
def _take_in(lowest: Floats, highest: Floats, dose: Floats) -> bool:
    """Take a dose into the extremes, and say whether it is finite."""
    finite = True
    for n in range(len(dose)):
        lowest[n] = dose[n] if dose[n] < lowest[n] else lowest[n]
        highest[n] = dose[n] if dose[n] > highest[n] else highest[n]
        finite &= dose[n] < np.inf
    return finite
