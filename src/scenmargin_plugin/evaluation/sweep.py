"""Recalculates plans in many scenarios, and keeps no dose cube but the nominal and the extremes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.geometry import Structure
from ..core.messages import require_memory
from ..core.parallel import MAX_PENDING_TASKS, map_scenarios
from ..core.scenarios import NOMINAL, Scenario, group_by_shift
from ..dose.operator import DoseSource, Progress, quiet
from .indices import DVH_VOLUMES, Index, dose_at_volume

#: Isocentre shifts in one task: enough to repay sending the patient to a worker.
_SHIFTS_PER_TASK = 4


@dataclass(frozen=True)
class Sweep:
    """The results for several plans. Arrays lead with the axes (plans, scenarios) or (plans,)."""

    #: By structure, then by label.
    indices: dict[str, dict[str, Floats]]
    #: By structure: the dose at each of `DVH_VOLUMES`.
    dvhs: dict[str, Floats]
    #: The lowest and the highest dose of each voxel in the grid; 0 outside all the structures.
    minimum: Floats
    maximum: Floats


class _Task(NamedTuple):
    source: DoseSource
    weights: Floats
    voxels: Indices
    #: For each structure: its places within `voxels`, and its indices.
    readings: Sequence[tuple[Indices, list[Index]]]


def sweep(
    source: DoseSource,
    weights: Floats,
    scenarios: Sequence[Scenario],
    wanted: Mapping[Structure, Mapping[str, Index]],
    progress: Progress = quiet,
) -> Sweep:
    """Evaluate (plans, spots) weights in each scenario, on the current executor."""
    voxels = np.unique(np.concatenate([structure.voxels for structure in wanted]))
    cubes = 2 * 4 * MAX_PENDING_TASKS * len(voxels) + 8 * source.grid.n_voxels * (
        len(source.beams) + 3
    )
    tables = 8 * len(scenarios) * len(wanted) * len(DVH_VOLUMES)
    require_memory(
        len(weights) * (cubes + tables), "The evaluation", "Use a coarser grid or fewer scenarios."
    )
    readings = [
        (np.searchsorted(voxels, s.voxels), list(own.values())) for s, own in wanted.items()
    ]
    task = _Task(copy.copy(source), weights, voxels, readings)
    groups = group_by_shift(scenarios)
    batches = [groups[n : n + _SHIFTS_PER_TASK] for n in range(0, len(groups), _SHIFTS_PER_TASK)]

    rows: dict[Scenario, list[Floats]] = {}
    lowest = np.full((len(weights), len(voxels)), np.inf, dtype=np.float32)
    highest = np.zeros_like(lowest)
    for read, low, high in map_scenarios(partial(_run, task), batches):
        rows |= read
        np.minimum(lowest, low, out=lowest)
        np.maximum(highest, high, out=highest)
        progress(len(rows), sum(map(len, groups)))

    indices, dvhs = {}, {}
    for n, (structure, labels) in enumerate(wanted.items()):
        table = np.stack([rows[scenario][n] for scenario in scenarios], axis=1)
        indices[structure.name] = {label: table[..., k] for k, label in enumerate(labels)}
        dvhs[structure.name] = table[..., len(labels) :]
    extremes = np.zeros((2, len(weights), source.grid.n_voxels), dtype=np.float32)
    extremes[:, :, voxels] = lowest, highest
    return Sweep(indices, dvhs, extremes[0], extremes[1])


def _run(
    task: _Task, groups: list[list[Scenario]]
) -> tuple[dict[Scenario, list[Floats]], Floats, Floats]:
    rows = {}
    lowest = np.full((len(task.weights), len(task.voxels)), np.inf, dtype=np.float32)
    highest = np.zeros_like(lowest)
    for group in groups:
        for scenario, beams in zip(
            group, task.source.doses(task.weights, group, task.voxels), strict=True
        ):
            doses = beams.sum(axis=1)
            if not np.isfinite(doses).all():
                raise ArithmeticError(f"The dose is not finite in the scenario {scenario}.")
            np.minimum(lowest, doses, out=lowest)
            np.maximum(highest, doses, out=highest)
            rows[scenario] = [
                np.array(
                    [
                        _read(np.sort(dose[places]), indices, task.source.grid.voxel_cc)
                        for dose in doses
                    ]
                )
                for places, indices in task.readings
            ]
    return rows, lowest, highest


def _read(ordered: Floats, indices: list[Index], voxel_cc: float) -> Floats:
    return np.append(
        [index.of(ordered, voxel_cc) for index in indices], dose_at_volume(ordered, DVH_VOLUMES)
    )


def nominal_beam_doses(source: DoseSource, weights: Floats) -> Floats:
    """Return the nominal dose, of shape (plans, beams, z, y, x)."""
    doses = next(source.doses(weights, [NOMINAL]))
    return doses.reshape(*doses.shape[:2], *source.grid.shape).astype(np.float32)
