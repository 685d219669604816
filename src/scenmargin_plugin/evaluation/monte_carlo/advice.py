"""When a verdict by the pencil beam alone deserves a notice."""

from collections.abc import Iterable

import numpy as np

from ...model.sampling import SKETCH
from ...physics.beams.tracing import depths_at
from ...physics.spots.spots import Spots
from ...text.messages import notify
from ..evaluator import Evaluator

#: A proton strays about this far from its ray on the way to a target.
_STRAY_MM = 3.0

#: From this unevenness on, the pencil beam can flatter a D98 by several percent.
#: ``benchmarks/monte_carlo.py --flattery`` measures that.
_UNEVEN_MM = 0.5


def unevenness_mm(evaluator: Evaluator, spots: Spots) -> float:
    """Return how far the depth of a point in the targets is from that of its neighbours across the
    beam, as the root mean square over points and beams. An even slope counts for nothing."""
    anatomy, patient = evaluator.anatomy, evaluator.engine.densities.patient(evaluator.study.case)
    points_mm, gaps = anatomy.points(anatomy.targets, SKETCH).positions_mm, []
    steps_mm = _STRAY_MM * np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 0, 1), (0, 0, -1)])
    for frame in (beam.frame for beam in spots.beams):
        seen_mm = (frame.seen(points_mm) + steps_mm[:, None]).reshape(-1, 3)
        middle, *around = depths_at(patient, frame, seen_mm).reshape(5, -1)
        gaps.append(np.mean(around, axis=0) - middle)
    return float(np.sqrt(np.mean(np.square(gaps))))


def mention_pencil_beam(evaluator: Evaluator, spot_sets: Iterable[Spots]) -> None:
    study = evaluator.study
    if study.settings.monte_carlo or study.setup.machine.radiation != "protons" or not study.goals:
        return
    if not evaluator.on_tables.engine.reads_any_point:
        return
    causes = {}
    for spots in spot_sets:
        if unevenness_mm(evaluator, spots) > _UNEVEN_MM:
            causes["along density edges"] = True
        if spots.has_shifters:
            causes["through a range shifter"] = True
    if causes:
        notify(
            f"The verdict is a pencil beam's. These beams run {' and '.join(causes)}, where that "
            "can put a target's worst D98 several percent too high. Check it with monte_carlo."
        )
