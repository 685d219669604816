"""The way of a beam's protons: from the nozzle, through any range shifter, and to their end.

It is a condensed-history Monte Carlo, after Fippel and Soukup, Med. Phys. 31 (2004) 2263. The dose
is the mean over the protons, so its noise falls as one over the root of their number.
"""

from typing import Any

import numpy as np

from ...runtime.arrays import Floats
from .launch import BeamErrors, Shares, Sources, aim, launch, misplace
from .physics import Secondaries
from .protons import PROTONS, F, in_flight, look_up, normal_deviates, recount
from .slabs import BLOCK, STRIDE, Slabs
from .step import Slab, clear, cross

#: Protons that have stopped are cleared away after so many steps.
_CLEARED_EVERY = 3

#: Protons stride while their range is at least so many strides. The dose is straight enough there.
_STRIDES_LEFT = 4

#: No proton passes beside a range shifter.
_BOUNDLESS_MM = 1e4


def transport(
    beam: Sources,
    shares: Shares,
    slabs: Slabs,
    errors: BeamErrors,
    secondaries: Secondaries,
    seed: tuple[int, ...],
) -> Floats:
    """Return each tile's score for so many protons of each spot."""
    rng, scores = np.random.default_rng(seed), np.zeros((2, *slabs.tiles.shape), F)
    protons, deviates = np.zeros(1, PROTONS), normal_deviates(rng)
    _run(protons, beam, shares, slabs, errors, secondaries, deviates, rng, scores)
    _share_out(*scores)
    return scores[0]


@in_flight
def _run(
    protons: np.ndarray,
    beam: Sources,
    shares: Shares,
    slabs: Slabs,
    errors: BeamErrors,
    secondaries: Secondaries,
    deviates: Floats,
    rng: Any,
    scores: Floats,
) -> None:
    p = protons[0]
    for source in beam.gaussians:
        physics = beam.integrals[source.layer], secondaries, deviates, rng
        spot, sent = source.first_spot, 0
        while spot < source.stop_spot:
            n, spot, sent = aim(p, beam, shares, spot, sent, source.stop_spot)
            launch(p, n, source, deviates, rng)
            look_up(p, 0, n, physics[0])
            primaries, (n, y_mm) = n, _through_shifter(p, n, source, beam, physics)
            misplace(p, n, errors, physics[0])
            _through_patient(
                p, n, primaries, y_mm + errors.y_mm, slabs, 1 + errors.range_rel, physics, scores
            )


@in_flight
def _through_shifter(p: Any, n: int, source: Any, beam: Sources, physics: Any) -> Any:
    """Return how many protons there are then, and where along the beam."""
    step_mm, y_mm = float(source.shifter_slab_mm), float(source.plane_mm)
    if not source.shifter_slabs:
        return n, y_mm
    integrals, in_water, deviates, rng = physics
    slab = Slab(
        beam.plastic_cells,
        beam.plastic,
        -_BOUNDLESS_MM,
        -_BOUNDLESS_MM,
        _BOUNDLESS_MM,
        step_mm,
        1.0,
    )
    recount(p, n, in_water.survival, beam.in_plastic.survival)
    for number in range(source.shifter_slabs):
        way_mm = step_mm if number else step_mm / 2
        n = cross(p, n, way_mm, slab, (integrals, beam.in_plastic, deviates, rng), p.unscored)
        n, y_mm = clear(p, n), y_mm + way_mm
    recount(p, n, beam.in_plastic.survival, in_water.survival)
    return n, y_mm


@in_flight
def _through_patient(
    p: Any,
    n: int,
    primaries: int,
    y_mm: float,
    slabs: Slabs,
    density: float,
    physics: Any,
    scores: Floats,
) -> None:
    """Take strides of several slabs until a primary nears its end, and then single slabs.

    The strides begin at a random slab, so that they leave no steps in the dose.
    """
    (_, count, _, _), step_mm = slabs.cells.shape, slabs.thickness_mm
    first = _entry(p, n, y_mm, slabs) + int(physics[3].random() * STRIDE)
    striding, steps = True, 0
    while n and first < count:
        striding = striding and first + STRIDE <= count
        striding = striding and _all_reach(p, min(primaries, n), _STRIDES_LEFT * STRIDE * step_mm)
        length = STRIDE if striding else 1
        stack, middle = int(striding), first + length // 2
        slab = Slab(
            slabs.cells[stack, middle],
            slabs.materials,
            slabs.x_mm,
            slabs.z_mm,
            slabs.width_mm,
            length * step_mm,
            density,
        )
        way_mm = slabs.y_mm + (middle + 0.5) * step_mm - y_mm
        n = cross(p, n, way_mm, slab, physics, scores[stack, middle])
        first, y_mm, steps = first + length, y_mm + way_mm, steps + 1
        if steps % _CLEARED_EVERY == 0:
            _stop_behind(p, n, first, slabs)
            n = clear(p, n)


@in_flight
def _block(x_mm: float, z_mm: float, slabs: Slabs) -> tuple[np.uint32, np.uint32]:
    (_, rows, columns), per_mm = slabs.ends.shape, F(1 / (BLOCK * slabs.width_mm))
    row = min(max((z_mm - F(slabs.z_mm)) * per_mm, F(0)), F(rows - 1))
    column = min(max((x_mm - F(slabs.x_mm)) * per_mm, F(0)), F(columns - 1))
    return np.uint32(row), np.uint32(column)


@in_flight
def _entry(p: Any, n: int, y_mm: float, slabs: Slabs) -> int:
    """Return the first slab in which any proton, by where it is heading, is near the patient."""
    first = slabs.cells.shape[1]
    for i in range(n):
        row, column = _block(
            p.x[i] - F(y_mm) * p.slope_x[i], p.z[i] - F(y_mm) * p.slope_z[i], slabs
        )
        first = min(first, slabs.ends[0, row, column])
    return first


@in_flight
def _stop_behind(p: Any, n: int, slab: int, slabs: Slabs) -> None:
    """End the protons that have left the patient behind."""
    for i in range(n):
        row, column = _block(p.x[i], p.z[i], slabs)
        p.range[i] = F(0) if slab > slabs.ends[1, row, column] else p.range[i]


@in_flight
def _all_reach(p: Any, n: int, range_mm: float) -> bool:
    short = False
    for i in range(n):
        short |= p.range[i] < F(range_mm)
    return not short


@in_flight
def _share_out(single: Floats, strides: Floats) -> None:
    """Add the score of each stride to its slabs, in equal parts."""
    for middle in range(STRIDE // 2, len(strides) - STRIDE // 2):
        for slab in range(middle - STRIDE // 2, middle + STRIDE // 2 + 1):
            sums, scores = single[slab].reshape(-1), strides[middle].reshape(-1)
            for tile in range(len(sums)):
                sums[tile] += F(1 / STRIDE) * scores[tile]
