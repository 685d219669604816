"""Whole courses from beam tables.

Each course has a rotation of its own, and tracing them all would take minutes. But a point's depth
depends only on how the beam is tilted, which is two numbers. So depths are traced on a lattice of
tilts, and interpolated.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.spatial.transform import Rotation

from ...physics.beams.frame import Frame
from ...physics.beams.tracing import depths_at
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import single_threaded_blas
from ..courses import Course, CourseDoses
from .coordinates import BeamCoordinates
from .probe import FilledTables
from .tables import Tables

#: The lattice's step. Over 10 cm, a ray between two of its tilts is within 0.9 mm of one.
_TILT_STEP = np.radians(1.0)

Node = tuple[int, int]


class TableCourses:
    """The depths of some points, for the rotations of some courses."""

    def __init__(self, tables: Tables, points_mm: Floats, turns: Floats) -> None:
        self._frames, self._beams = tables.frames(np.eye(3)), tables.beams
        self._kernels = [kernel.single() for kernel in tables.kernels()]
        self._points, self._centre = points_mm, tables.centre_mm
        self._depths: dict[tuple[int, Node], Floats] = {}
        wanted = {
            (beam, node)
            for beam, frame in enumerate(self._frames)
            for turn in turns
            for node in _nodes(frame, turn)
        }
        advice = "Use a smaller rotation_deg, or goals on fewer structures."
        require_memory(4 * len(wanted) * len(points_mm), "The depths of the courses", advice)
        with single_threaded_blas():
            for beam, node in wanted:
                frame = self._frames[beam].turned(_turn_to(self._frames[beam], node), self._centre)
                depths = depths_at(tables.patient, frame, frame.seen(points_mm))
                self._depths[beam, node] = depths.astype(np.float32)

    def of(self, weights: Floats) -> CourseDoses:
        return partial(self._doses, FilledTables(self._kernels, self._beams), weights)

    def _doses(
        self, filled: FilledTables, weights: Floats, courses: Sequence[Course]
    ) -> Iterator[Floats]:
        plans, places = filled.of(weights), np.arange(len(self._points), dtype=np.uint32)
        for systematic, shifts_mm in courses:
            total = np.zeros((len(plans), len(places)), np.float32)
            turn, errors = systematic.turn, np.tile(systematic.row, (len(shifts_mm), 1))
            for beam, unturned in enumerate(self._frames):
                frame = unturned.turned(turn, self._centre)
                points = np.empty((4, len(places)), np.float32)
                points[:3] = frame.seen(self._points).T
                points[3] = sum(
                    share * self._depths[beam, node]
                    for node, share in _nodes(unturned, turn).items()
                )
                seen = BeamCoordinates(frame, self._kernels[beam].axes, points, places)
                errors[:, :3] = shifts_mm @ unturned.rotation
                for tables, dose in zip(plans, total, strict=True):
                    # Every fraction adds to the same row.
                    rows = as_strided(dose, (len(errors), len(dose)), (0, dose.itemsize))
                    seen.add_doses(tables[beam], errors, rows)
            yield total / len(shifts_mm)


def _nodes(frame: Frame, turn: Floats) -> dict[Node, float]:
    """Return the lattice's tilts around a turned beam's, with their shares."""
    u, along, v = frame.rotation[:, 1] @ turn @ frame.rotation
    place = np.round(np.arctan2([u, v], along) / _TILT_STEP, 9)
    corners = (np.floor(place).astype(int) + step for step in itertools.product((0, 1), repeat=2))
    shares = {tuple(node.tolist()): float(np.prod(1 - np.abs(place - node))) for node in corners}
    return {node: share for node, share in shares.items() if share > 0}


def _turn_to(frame: Frame, node: Node) -> Floats:
    """Return the least turn of the patient that gives a beam this tilt."""
    u, v = np.tan(np.multiply(node, _TILT_STEP))
    return Rotation.align_vectors(frame.rotation[:, 1], frame.rotation @ (u, 1, v))[0].as_matrix()
