"""A notice where the default beams suit a patient badly."""

import numpy as np

from ...physics.beams.directions import Direction, all_round, listed
from ...settings.settings import BeamChoiceSettings, Settings, keys_of
from ...study.study import Study
from ...text.messages import notify
from .survey import Survey

#: Beams are clearly poor if their paths are so many times as deep as others', and so much deeper.
_RATIO = 1.5
_FURTHER_MM = 25.0


def mention_poor_beams(study: Study) -> None:
    """The depth stands for the dose on the way, and takes no trial plan to find."""
    settings, plain = study.settings, Settings()
    if settings.gantry != plain.gantry or any(settings.couch) or study.imported:
        return
    if not study.setup.engine.models_patient:
        return
    unset = {key: getattr(plain, key) for key in (*keys_of(BeamChoiceSettings), "range_shifter")}
    survey, usual = Survey(study.with_settings(**unset)), list(map(Direction, plain.gantry))
    advice = "--gantry auto chooses the beams."
    for direction in usual:
        if obstacle := survey.obstacle(direction, survey.depths(direction)):
            notify(f"The default beam from {direction} is unsuitable: {obstacle}. {advice}")
            return
    depths_mm = {one: survey.mean_depth_mm(one) for one in all_round([0])[::3]}
    usual_mm, better = np.mean([depths_mm[one] for one in usual]), list[Direction]()
    for direction in sorted(depths_mm, key=depths_mm.__getitem__):
        if usual_mm < max(_RATIO * depths_mm[direction], depths_mm[direction] + _FURTHER_MM):
            return
        if not survey.obstacle(direction, survey.depths(direction)):
            better.append(direction)
        if len(better) == len(usual):
            notify(
                f"The default beams, {listed(usual)}, pass {usual_mm:.0f} mm of water on their way "
                f"to the target, and {listed(sorted(better))} only "
                f"{np.mean([depths_mm[one] for one in better]):.0f} mm. {advice}"
            )
            return
