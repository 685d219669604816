"""Recalculates plans in many scenarios, and keeps of each point only its extreme doses."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..dose.operator import DoseSource, Progress, quiet
from ..dose.probe import Probe
from ..model.goals.indices import DVH_VOLUMES, Dvh, Index
from ..model.sampling import Points
from ..model.scenarios import Scenario, group_by_pose, group_by_view, range_error
from ..runtime.arrays import Floats, Mask
from ..runtime.compiled import compiled
from ..runtime.memory import require_memory
from ..runtime.parallel import map_scenarios, single_threaded_blas, tasks_in_flight

#: A task sets up each plan afresh, and may be sent to a worker. These keep that worth while.
_LEAST_SHIFTS, _MOST_TASKS = 8, 48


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


class _Reading(NamedTuple):
    points: slice
    n_close: int
    volume_cc: float
    indices: Sequence[Index] = ()

    def dvh(self, dose: Floats) -> Dvh:
        return Dvh.of(dose[self.points], self.n_close, self.volume_cc)

    def row(self, dose: Floats) -> Floats:
        """Return the hottest point's number, the indices, and the DVH."""
        dvh = self.dvh(dose)
        head = [float(dose[self.points].argmax()), *(index.of(dvh) for index in self.indices)]
        return np.append(head, dvh.dose_at(DVH_VOLUMES))

    def parts(self, rows: Floats) -> tuple[dict[Index, Floats], Floats]:
        """Return the indices and the DVHs in some rows."""
        indices = {index: rows[..., n] for n, index in enumerate(self.indices, start=1)}
        return indices, rows[..., -len(DVH_VOLUMES) :]

    def of_extremes(self, extremes: Floats) -> tuple[dict[Index, Floats], Floats]:
        return self.parts(np.array([list(map(self.row, pair)) for pair in extremes]))


class Sweep:
    """The points of some structures, and further ones, ready to be read in some scenarios."""

    def __init__(
        self,
        source: DoseSource,
        inside: Mask,
        scenarios: Sequence[Scenario],
        structures: Sequence[tuple[Points, Sequence[Index]]],
        further_mm: Floats | None = None,
    ) -> None:
        """`inside` marks the patient's voxels in the source's grid."""
        self._scenarios, self._positions = scenarios, [p.positions_mm for p, _ in structures]
        stops = np.cumsum([0, *map(len, self._positions)]).tolist()
        self._readings = [
            _Reading(slice(start, stop), points.n_close, points.volume_cc, indices)
            for (points, indices), start, stop in zip(structures, stops, stops[1:], strict=False)
        ]
        self._further = slice(stops[-1], None)
        parts = self._positions if further_mm is None else [*self._positions, further_mm]
        self._parts, self._probe = parts, source.probe(np.concatenate(parts), scenarios, inside)

    @property
    def points_mm(self) -> Floats:
        """All points: those of each structure, then the further ones."""
        return np.concatenate(self._parts)

    def indices_of(self, dose: Floats, structure: int) -> dict[Index, float]:
        """Return one structure's indices for a dose at all points."""
        dvh = self._readings[structure].dvh(dose)
        return {index: index.of(dvh) for index in self._readings[structure].indices}

    def further(self, values: Floats) -> Floats:
        return values[..., self._further]

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        """Return the dose of all points, of shape (plans, beams, points)."""
        with single_threaded_blas():
            return self._probe.beam_doses(weights, scenario)

    def run(self, weights: Floats, progress: Progress = quiet) -> Swept:
        """Evaluate (plans, spots) weights in each scenario, on the current executor."""
        tables = 16 * len(self._scenarios) * len(self._readings) * len(DVH_VOLUMES)
        require_memory(
            len(weights) * (8 * (tasks_in_flight() + 2) * self._probe.n_points + tables),
            "The evaluation",
            "Use a larger eval_mm, or fewer plans or scenarios.",
        )
        batches = batches_of(self._scenarios)
        rows: dict[tuple[int, Scenario], list[Floats]] = {}
        extremes = no_extremes(len(weights), self._probe.n_points)
        for read, batch_extremes in map_scenarios(
            partial(_run, self._probe, weights, self._readings), batches
        ):
            rows |= read
            widen(extremes, batch_extremes)
            progress(len(rows) // len(weights), sum(map(len, batches)))

        structures = []
        for n, (reading, positions) in enumerate(zip(self._readings, self._positions, strict=True)):
            table = np.array(
                [[rows[p, s][n] for s in self._scenarios] for p in range(len(weights))]
            )
            indices, dvhs = reading.parts(table)
            peaks_mm = positions[table[..., 0].astype(int)]
            found = reading.volume_cc, indices, dvhs, peaks_mm
            structures.append(SweptStructure(*found, *reading.of_extremes(extremes)))
        return Swept(structures, extremes)

    def with_extremes(self, swept: Swept) -> Swept:
        """Read the extremes again, after those of other images have widened them."""
        structures = [
            SweptStructure(*structure[:4], *reading.of_extremes(swept.extremes))
            for structure, reading in zip(swept.structures, self._readings, strict=True)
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
    probe: Probe, weights: Floats, readings: Sequence[_Reading], scenarios: Sequence[Scenario]
) -> tuple[dict[tuple[int, Scenario], list[Floats]], Floats]:
    rows, extremes = {}, no_extremes(len(weights), probe.n_points)
    for plan, scenario, dose in probe.doses(weights, scenarios):
        if not _take_in(*extremes[plan], dose):
            raise ArithmeticError(f"The dose is not finite in the scenario {scenario}.")
        rows[plan, scenario] = [reading.row(dose) for reading in readings]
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
