"""What one slab does to the protons that cross it.

A proton is held in the middle of a slab. There it reacts and scatters, and its dose is scored.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from .physics import NODES_PER_LIST, Secondaries
from .protons import NODES_PER_ROOT, ROOM, F, anywhere, in_flight, look_up
from .slabs import UNIT

#: The share of the protons that, in each mm, are asked whether they make a secondary.
_ASKED_PER_MM = 0.003

#: For a light parent, a whole proton is so many times what is left of that.
_WHOLE = 1.6
#: A secondary's way is never flatter than this, by the cosine of its angle with the beam.
_FLATTEST = 0.15


class Slab(NamedTuple):
    """One slab of the patient or of a range shifter, as in `Slabs`."""

    cells: np.ndarray
    materials: np.ndarray
    x_mm: float
    z_mm: float
    width_mm: float
    thickness_mm: float
    #: The factor on its stopping powers.
    density: float


@in_flight
def cross(p: Any, n: int, way_mm: float, slab: Slab, physics: Any, tiles: Floats) -> int:
    """Fly on to the middle of a slab, and do there all that it does. Return the new number."""
    integrals, secondaries, deviates, rng = physics
    unit = F(UNIT * slab.density)
    _locate(p, n, F(way_mm), slab)
    n = _react(p, n, unit, slab.thickness_mm, integrals, secondaries, rng)
    _slow(p, n, unit)
    _score(p, n, integrals, tiles)
    _scatter(p, n, deviates[anywhere(rng) :], deviates[anywhere(rng) :])
    return n


@in_flight
def _locate(p: Any, n: int, way_mm: float, slab: Slab) -> None:
    """Find each proton's cell and tile, and the length of its path through the slab."""
    rows, columns = slab.cells.shape
    x_mm, z_mm, per_mm = F(slab.x_mm), F(slab.z_mm), F(1 / slab.width_mm)
    last_column, last_row, thickness = F(columns - 1), F(rows - 1), F(slab.thickness_mm)
    for i in range(n):
        p.x[i] += way_mm * p.slope_x[i]
        p.z[i] += way_mm * p.slope_z[i]
        column = np.int32(min(max((p.x[i] - x_mm) * per_mm, F(0)), last_column))
        row = np.int32(min(max((p.z[i] - z_mm) * per_mm, F(0)), last_row))
        p.cell[i] = row * columns + column
        p.tile[i] = (row >> 1) * (columns >> 1) + (column >> 1)
        p.path[i] = thickness * np.sqrt(F(1) + p.slope_x[i] ** 2 + p.slope_z[i] ** 2)
    for i in range(n):
        p.cell[i] = slab.materials[slab.cells.flat[p.cell[i]]]


@in_flight
def _react(
    p: Any,
    n: int,
    unit: float,
    thickness_mm: float,
    integrals: Floats,
    secondaries: Secondaries,
    rng: Any,
) -> int:
    """Add the secondaries that are born in the middle of this slab, and return the new number.

    Only a few protons are asked, and each answers for those that are not.
    """
    survival, births, listed = secondaries
    stride, born = 1 / (_ASKED_PER_MM * thickness_mm), n
    asked = stride * rng.random()
    while asked < n:
        i, asked = int(asked), asked + stride
        depth_mm = unit * (p.cell[i] & 0xFFFF) * p.path[i]
        range_mm = max(p.range[i] - depth_mm / 2, 0)
        node = int(np.sqrt(range_mm) * NODES_PER_ROOT + 0.5)
        whole = min(_WHOLE * p.weight[i] * survival[node], 1)
        number = stride * p.weight[i] * births[node] * depth_mm / whole
        # Less than a whole proton becomes one or none, by chance.
        chance = rng.random()
        if chance >= number:
            continue
        if born == ROOM:
            raise OverflowError("The Monte Carlo has no room for its secondary protons.")
        entry = listed[node // NODES_PER_LIST, int(chance / min(number, 1) * listed.shape[1])]
        p.range[born] = range_mm * entry[0]
        node = int(np.sqrt(p.range[born]) * NODES_PER_ROOT + 0.5)
        p.weight[born] = whole * max(number, 1) / survival[node]
        x, y, z = _turned(p.slope_x[i], p.slope_z[i], entry[1], rng)
        p.slope_x[born], p.slope_z[born], p.path[born] = x / y, z / y, thickness_mm / 2 / y
        p.x[born], p.z[born], p.cell[born], p.tile[born] = p.x[i], p.z[i], p.cell[i], p.tile[i]
        born += 1
    look_up(p, n, born, integrals)
    return born


@in_flight
def _turned(slope_x: float, slope_z: float, cosine: float, rng: Any) -> Any:
    """Return a direction at some angle with a proton's, in any plane."""
    y = 1 / np.sqrt(1 + slope_x**2 + slope_z**2)
    x, z = slope_x * y, slope_z * y
    sine, around = np.sqrt(max(1 - cosine**2, 0)), F(2 * np.pi * rng.random())
    a, b = sine * np.cos(around), sine * np.sin(around)
    # The least turn that takes the beam's axis to the proton's direction.
    forward = a * x + b * z
    along = cosine - forward / (1 + y)
    return a + along * x, max(cosine * y - forward, _FLATTEST), b + along * z


@in_flight
def _slow(p: Any, n: int, unit: float) -> None:
    for i in range(n):
        stopping_power = unit * F(np.int32(p.cell[i] & 0xFFFF))
        p.range[i] = max(p.range[i] - stopping_power * p.path[i], F(0))
        place = np.sqrt(p.range[i]) * NODES_PER_ROOT
        node = np.int32(place)
        p.node[i], p.place[i] = node, place - F(node)
        # The same protons would leave less energy in water by this ratio.
        p.gain[i] = p.weight[i] / stopping_power


@in_flight
def _score(p: Any, n: int, integrals: Floats, tiles: Floats) -> None:
    for i in range(n):
        node, place = p.node[i], p.place[i]
        score_left = integrals[node, 0] + place * integrals[node, 2]
        p.scatter[i] = integrals[node, 1] + place * integrals[node, 3]
        tiles.flat[p.tile[i]] += p.gain[i] * (p.score_left[i] - score_left)
        p.score_left[i] = score_left


@in_flight
def _scatter(p: Any, n: int, first: Floats, second: Floats) -> None:
    for i in range(n):
        material = F(UNIT) * F(np.int32(p.cell[i] >> 16))
        sigma = np.sqrt(material * max(p.scatter_left[i] - p.scatter[i], F(0)))
        p.scatter_left[i] = p.scatter[i]
        p.slope_x[i] += sigma * first[i]
        p.slope_z[i] += sigma * second[i]


@in_flight
def clear(p: Any, n: int) -> int:
    """Drop the protons that have stopped, and return how many remain."""
    gone = np.int32(0)
    for i in range(n):
        gone = np.int32(gone + (p.range[i] == 0))
    i = n
    while gone:
        i -= 1
        if p.range[i] == 0:
            n, gone = n - 1, gone - 1
            p.x[i], p.z[i], p.slope_x[i], p.slope_z[i] = p.x[n], p.z[n], p.slope_x[n], p.slope_z[n]
            p.range[i], p.weight[i] = p.range[n], p.weight[n]
            p.score_left[i], p.scatter_left[i] = p.score_left[n], p.scatter_left[n]
    return n
