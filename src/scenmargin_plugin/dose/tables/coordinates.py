"""Points of the patient as one beam sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.scenarios import Scenario
from ...physics.beams.frame import Frame
from ...physics.beams.patient import Patient
from ...physics.beams.tracing import depths_at
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.parallel import map_threads
from .axes import Axes
from .lookup import look_up, spread

#: Points that are traced at a time, which bounds the working memory.
_BATCH = 300_000
_SLICE_MM = 4.0


class BeamCoordinates(NamedTuple):
    """Those of some points that a beam can reach in some scenarios that share a rotation.

    A shift moves a point across the table, and leaves its depth as it is. That holds while the
    source is far away: from 2 m, 5 mm turns a ray by 0.25 mm in every 100.
    """

    #: The beam's frame as the turned patient sees it.
    frame: Frame
    axes: Axes
    #: (4, points), float32: the coordinates in the beam's frame, and the nominal depth.
    points: Floats
    #: uint32: where each one's dose belongs.
    places: Indices

    @classmethod
    def of(
        cls,
        patient: Patient,
        frame: Frame,
        axes: Axes,
        points_mm: Floats,
        scenarios: Sequence[Scenario],
    ) -> "BeamCoordinates":
        errors = _errors(frame, scenarios)
        deepest = ((axes.depth.deepest_mm - errors[:, 4]) / (1 + errors[:, 3])).max()

        # Slice by slice, so that structures which overlap share their rays and their entries.
        order = np.argsort((points_mm[:, 2] // _SLICE_MM).astype(np.int16), kind="stable")

        def of_batch(first: int) -> BeamCoordinates:
            places = order[first : first + _BATCH].astype(np.uint32)
            batch = points_mm.take(places, axis=0)
            seen = frame.seen(batch)
            kept = np.flatnonzero(
                in_field(frame, axes, seen, errors) & patient.inside.contains(batch)
            )
            seen = seen[kept]
            depths = depths_at(patient, frame, seen)
            points = np.vstack((seen.T, depths), dtype=np.float32)[:, depths < deepest]
            return cls(frame, axes, points, places[kept[depths < deepest]])

        return cls.joined(map_threads(of_batch, range(0, len(points_mm) or 1, _BATCH)))

    @classmethod
    def joined(cls, parts: Sequence["BeamCoordinates"]) -> "BeamCoordinates":
        points = np.ascontiguousarray(np.hstack([part.points for part in parts]))
        return parts[0]._replace(points=points, places=np.hstack([part.places for part in parts]))

    def between(self, least_mm: float, most_mm: float) -> "BeamCoordinates":
        """Return those from one nominal depth to just before another."""
        kept = np.flatnonzero((self.points[3] >= least_mm) & (self.points[3] < most_mm))
        return self._replace(points=self.points.take(kept, axis=1), places=self.places[kept])

    def slabs(self, errors: Floats) -> range:
        """Return the slabs of the table that the points can read. There must be some points."""
        ends_mm = np.array([[self.points[3].min()], [self.points[3].max()]])
        depths_mm = ends_mm * (1 + errors[:, 3]) + errors[:, 4]
        return self.axes.depth.slabs_between(depths_mm.min(), depths_mm.max())

    def errors(self, scenarios: Sequence[Scenario]) -> Floats:
        return _errors(self.frame, scenarios)

    def add_doses(self, table: Floats, errors: Floats, doses: Floats) -> None:
        """Add to `doses`, of shape (scenarios, places)."""
        look_up(table, self.axes, self.frame.sources_mm, self.points, self.places, errors, doses)

    def add_gradient(self, table: Floats, errors: Floats, dose_gradient: Floats) -> None:
        """The transpose of `add_doses`, which adds to `table`."""
        spread(
            table, self.axes, self.frame.sources_mm, self.points, self.places, errors, dose_gradient
        )


def in_field(frame: Frame, axes: Axes, seen_mm: Floats, errors: Floats) -> Mask:
    """Mark the points that any of the errors may bring between the table's sides."""
    moves = np.abs(errors[:, :3]).max(axis=0)
    within = np.ones(len(seen_mm), dtype=bool)
    for axis, widening in enumerate(frame.widening(seen_mm[:, 1]).T):
        low, high = (axes.u, axes.v)[axis].ends_mm
        slack = moves[2 * axis] + moves[1] * max(-low, high) / frame.sources_mm[axis]
        offset = np.abs(seen_mm[:, 2 * axis] - (low + high) / 2 * widening)
        within &= offset < (high - low) / 2 * widening + slack
    return within


def _errors(frame: Frame, scenarios: Sequence[Scenario]) -> Floats:
    rows = np.array([scenario.row for scenario in scenarios])
    rows[:, :3] = rows[:, :3] @ (scenarios[0].turn @ frame.rotation)
    return rows
