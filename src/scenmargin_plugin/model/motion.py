"""Where the patient's points go in each scenario."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..runtime.arrays import Floats, Indices
from ..text.messages import InputError
from .geometry import VoxelGrid


def turn_matrix(rotation_deg: Floats | tuple[float, ...]) -> Floats:
    """Return the matrix of each rotation vector. That of a quarter turn is exact."""
    return np.round(Rotation.from_rotvec(rotation_deg, degrees=True).as_matrix(), 15) + 0.0


@dataclass(frozen=True, eq=False)
class Motions:
    """Motion n takes a point x to ``centre + turns[n] @ (x - centre) + moves[n]``."""

    turns: Floats
    moves: Floats
    centre: Floats

    def __len__(self) -> int:
        return len(self.moves)

    def __getitem__(self, which: Indices) -> "Motions":
        return Motions(self.turns[which], self.moves[which], self.centre)

    def in_cells(self, grid: VoxelGrid) -> "Motions":
        """Go from millimetres to a grid's voxel coordinates."""
        spacing = np.array(grid.spacing_mm)
        turns = self.turns * (spacing / spacing[:, None])
        return Motions(turns, grid.steps(self.moves), grid.steps(self.centre - grid.origin_mm))

    def across(self, axis: Floats) -> "Motions":
        """Keep only the part of each point's way that lies across a unit vector."""
        turns = self.turns - np.outer(axis, axis) @ (self.turns - np.eye(3))
        if np.linalg.det(turns).min() < 0.5:
            raise InputError("Margins for each beam cannot follow a rotation of over 60 degrees.")
        return Motions(turns, self.moves - np.outer(self.moves @ axis, axis), self.centre)

    def widened(self, extra: float) -> "Motions":
        """Lengthen each shift."""
        lengths = np.linalg.norm(self.moves, axis=1, keepdims=True)
        return replace(self, moves=self.moves * (1 + extra / np.where(lengths, lengths, 1)))

    def distinct(self, *more: Floats | Indices) -> tuple[Indices, Indices, Floats]:
        """Return the first motion of each kind, each motion's kind, and how often each comes.

        Motions are of one kind if they agree in `more` columns too.
        """
        rows = np.column_stack((self.turns.reshape(-1, 9), self.moves, *more))
        _, first, kinds, counts = np.unique(rows, True, True, True, axis=0)
        return first, kinds.ravel(), counts.astype(np.float64)

    def by_turn(self, *more: Floats | Indices) -> list[Indices]:
        """Group the motions that differ in their shift alone, and agree in `more` columns."""
        rows = np.column_stack((self.turns.reshape(-1, 9), *more))
        kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        return [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]

    def moved(self, n: int, points: Floats) -> Floats:
        return self._turned(self.turns[n], points) + self.moves[n]

    def origins(self, n: int, points: Floats) -> Floats:
        """Return what a motion takes to these points."""
        return self._turned(np.linalg.inv(self.turns[n]), points - self.moves[n])

    def meeting(self, n: int, group: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Find what each motion of a group takes to where motion n takes some points.

        Return places, and for each of the group a step that is to be added to them all.
        """
        turn, theirs = self.turns[n], self.turns[group[0]]
        back = np.linalg.inv(theirs)
        places = points if np.array_equal(turn, theirs) else self._turned(back @ turn, points)
        return places, (self.moves[n] - self.moves[group]) @ back.T

    def _turned(self, turn: Floats, points: Floats) -> Floats:
        change = turn - np.eye(3)
        return points + (points - self.centre) @ change.T if change.any() else points
