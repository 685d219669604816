"""When a verdict by the pencil beam alone deserves a notice."""

from collections.abc import Iterable

import numpy as np
from pyRadPlan import SteeringInformation

from ...dose.tables.source import TableSource
from ...model.sampling import SKETCH
from ...physics.beams.tracing import depths_at
from ...text.messages import notify
from ...toolkit.beamlets import has_shifters
from ...toolkit.engines.route import BEAM_TABLES, PAPER
from ..evaluator import Evaluator

#: A proton strays about this far from its ray on the way to a target.
_STRAY_MM = 3.0

#: From this unevenness on, the pencil beam can flatter a D98 by several percent.
#: docs/monte-carlo.md has the measurements.
_UNEVEN_MM = 0.5


def unevenness_mm(evaluator: Evaluator, stf: SteeringInformation) -> float:
    """Return how far the depth of a point in the targets is from that of its neighbours across the
    beam, as the root mean square over points and beams. An even slope counts for nothing."""
    _, anatomy, route, source, *_ = evaluator.planning_ct(stf)
    assert isinstance(source, TableSource)
    points_mm, gaps = anatomy.points(anatomy.targets, route, SKETCH).positions_mm, []
    steps_mm = _STRAY_MM * np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 0, 1), (0, 0, -1)])
    for frame in source.tables.frames(np.eye(3)):
        seen_mm = (frame.seen(points_mm) + steps_mm[:, None]).reshape(-1, 3)
        middle, *around = depths_at(source.tables.patient, frame, seen_mm).reshape(5, -1)
        gaps.append(np.mean(around, axis=0) - middle)
    return float(np.sqrt(np.mean(np.square(gaps))))


def mention_pencil_beam(evaluator: Evaluator, spot_sets: Iterable[SteeringInformation]) -> None:
    study = evaluator.study
    if study.settings.monte_carlo or study.pln.radiation_mode != "protons" or not study.goals:
        return
    if (
        evaluator.route.calculation is PAPER
        or evaluator.on_tables.route.calculation is not BEAM_TABLES
    ):
        return
    causes = {}
    for stf in spot_sets:
        if unevenness_mm(evaluator.on_tables, stf) > _UNEVEN_MM:
            causes["along density edges"] = True
        if has_shifters(stf):
            causes["through a range shifter"] = True
    if causes:
        notify(
            f"The verdict is a pencil beam's. These beams run {' and '.join(causes)}, where that "
            "can put a target's worst D98 several percent too high. Check it with monte_carlo."
        )
