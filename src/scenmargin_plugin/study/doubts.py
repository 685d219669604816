"""Notices about settings and goals that are probably not what was meant."""

import numpy as np

from ..model.goals.conflicts import contradictions
from ..model.goals.goal import of_dose
from ..objectives.setup import USUAL_ALPHA_BETA_GY
from ..settings.settings import BeamChoiceSettings, keys_of
from ..text.messages import notify, rounded
from ..text.units import MOST_USUAL_GY
from .study import Study

#: A smaller length was probably given in cm.
_LEAST_USUAL_MM = 1.0
#: With less in each fraction, the prescription was probably that of one.
_LEAST_USUAL_FRACTION_GY = 0.25


def mention_doubtful_settings(study: Study) -> None:
    settings, engine = study.settings, study.setup.engine
    if study.judges_variable_rbe and not settings.alpha_beta_gy:
        notify(
            f"The variable RBE takes an alpha over beta of {USUAL_ALPHA_BETA_GY:g} Gy. The setting "
            "alpha_beta_gy gives another."
        )
    if not study.modes:
        return
    given = settings.model_fields_set
    unused = [] if engine.models_patient else ["spot_mm", "eval_mm"]
    if engine.scatters_points and settings.partial_volumes:
        unused.append("partial_volumes")
    for name in (name for name in unused if name in given):
        notify(f"The setting {name} has no effect with this engine and sampling.")
    if not settings.chooses_beams and (idle := sorted(keys_of(BeamChoiceSettings) & given)):
        notify(f"The setting {', '.join(idle)} has no effect on given angles; set gantry to auto.")
    modes = {*study.modes, *(objective.mode for objective in study.case.objectives)}
    if settings.extra_margin_mm and "geometric_margin" not in modes:
        notify("The setting extra_margin_mm widens only the mode geometric_margin.")
    if not engine.models_patient:
        return
    for name in ("setup_mm", "spot_mm", "grid_mm", "eval_mm"):
        if 0 < (length := np.max(getattr(settings, name) or 0)) < _LEAST_USUAL_MM:
            notify(f"The setting {name} is only {length:g} mm. Lengths are in mm, not cm.")
    _mention_doses(study)


def _mention_doses(study: Study) -> None:
    settings = study.settings
    if settings.dose_gy:
        mention_odd_prescription(settings.dose_gy, settings.fractions)
    most_gy = max(MOST_USUAL_GY, 2 * (study.prescription.dose_gy or 0) if settings.dose_gy else 0)
    for name in study.case.planned:
        doses = [dose for o in study.case.objectives_of(name) for dose in o.doses_gy.values()]
        if max(doses, default=0) > most_gy:
            notify(f"An objective of {name!r} names {max(doses):g} Gy. Doses are in Gy, not cGy.")


def mention_odd_prescription(given: float | dict[str, float], fractions: int) -> None:
    for dose_gy in given.values() if isinstance(given, dict) else [given]:
        if dose_gy > MOST_USUAL_GY:
            notify(f"The prescription is {dose_gy:g} Gy. Doses are in Gy, not cGy.")
        elif dose_gy / fractions < _LEAST_USUAL_FRACTION_GY:
            notify(
                f"The prescription is {dose_gy:g} Gy in all, over {fractions} fractions. Doses are "
                "for the whole course."
            )


def mention_doubtful_goals(study: Study) -> None:
    regions, prescriptions_gy = study.anatomy.regions, study.prescription.by_structure
    physical_ions = study.rbe == 1 and study.setup.machine.radiation != "photons"
    for goal in of_dose(study.goals):
        prescription = prescriptions_gy[goal.structure] or 0
        volume = regions[goal.structure].volume_cc
        dose = goal.limit if goal.unit == "Gy" else goal.index.level
        whole = {"Gy": prescription, "%": 100, "cc": 0}[goal.unit]
        subject = f"The goal {goal.text!r}"
        if dose > max(MOST_USUAL_GY, 2 * prescription):
            notify(f"{subject} names {dose:g} Gy. If that is meant in cGy, write so.")
        if goal.at_least and 0 < goal.limit <= whole / 100:
            notify(f"{subject} asks for 1 % at most. Percentages are written as 95%, not 0.95%.")
        if goal.index.kind == "Dcc" and goal.index.level > volume:
            notify(
                f"{subject} names more than the structure's {rounded(volume)} cc, so it is judged "
                "on its minimum dose."
            )
        if goal.at_least and goal.limit > {"%": 100, "cc": volume}.get(goal.unit, np.inf):
            notify(f"{subject} asks for more than the whole structure, and can never be met.")
        if goal.weighted and physical_ions:
            notify(f"{subject} is RBE-weighted, but is judged on physical dose. Set rbe.")
    for earlier, later in contradictions(of_dose(study.goals), regions):
        cause = "" if earlier.structure == later.structure else ", since their structures overlap"
        notify(f"No dose can meet both {earlier.text!r} and {later.text!r}{cause}.")
