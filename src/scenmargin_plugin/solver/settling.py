"""Tells when a plan has stopped changing in any way that its DVHs would show."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Floats, Indices

#: The least change of a DVH that a planner would mind, as a share of the highest dose.
VISIBLE_CHANGE = 0.005

#: The volumes at which the DVHs are compared, in percent.
_VOLUMES = np.array([2, 5, 10, 30, 50, 70, 90, 95, 98])

#: A structure's DVH is taken from at most so many of its rows.
_MOST_ROWS = 30_000

#: The DVHs are read after every so many iterations.
_EVERY = 10
#: They are compared with those of this share of all iterations ago, since progress slows down.
_LOOK_BACK = 1 / 3

#: Below this share of the highest dose, a DVH counts only through its mean.
_LOW_DOSE = 0.5
#: That is known better than a point of the DVH, and must stay within this share of the change.
_MEAN_SHARE = 0.4


class Settling:
    """Follows the DVH of each structure, in all of its scenarios together."""

    def __init__(self, structures: Sequence[Indices], change: float, head_start: int) -> None:
        """`change` is what would show, as a share of the highest dose."""
        self._rows = [rows[:: len(rows) // _MOST_ROWS + 1] for rows in structures]
        self._change, self._iterations = change, head_start
        self._dvhs, self._means = list[list[Floats]](), list[list[float]]()
        self.is_settled = False

    def note(self, dose: Floats) -> None:
        """Take the dose of the next iteration."""
        self._iterations += 1
        if self._iterations % _EVERY or not self._rows:
            return
        self._dvhs.append([_dvh(dose[rows]) for rows in self._rows])
        self._means.append([dose[rows].mean(dtype=float) for rows in self._rows])
        back = max(round(_LOOK_BACK * self._iterations / _EVERY), 2)
        if len(self._dvhs) > back:
            highest = np.max(self._dvhs[-1])
            dvhs = np.maximum(self._dvhs[-1 - back :], _LOW_DOSE * highest)
            means = np.divide(self._means[-1 - back :], _MEAN_SHARE)
            moved = max(np.ptp(readings, axis=0).max() for readings in (dvhs, means))
            self.is_settled = bool(moved < self._change * highest)


def _dvh(doses: Floats) -> Floats:
    return np.sort(doses)[(len(doses) - 1) * _VOLUMES // 100]
