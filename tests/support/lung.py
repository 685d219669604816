"""A small tumour in lung, where the pencil beam fails, and its Monte Carlo by brute force."""

import numpy as np

from scenmargin_plugin.dose.monte_carlo.simulator import Batch, simulator_for
from scenmargin_plugin.evaluation.evaluator import Evaluator
from scenmargin_plugin.runs.reader import read_study

CASE = """
size = [30, 40, 26]
spacing_mm = [3, 3, 3]
materials = [
  {{hu = 0, y_mm = [-57, 57]}},
  {{hu = {lung}, y_mm = [-12, 57]}},
  {{hu = 0, centre_mm = [0, 18, 0], radius_mm = 10}},
]
structures = [
  {{name = "CTV", type = "TARGET", centre_mm = [0, 18, 0], radius_mm = 10}},
  {{name = "Body", type = "EXTERNAL", y_mm = [-57, 57]}},
]

[plan]
gantry = 0
dose_gy = 60
setup_mm = 2
directions = "axes"
range_percent = 0
eval_mm = 4
"""


def write_case(path, lung_hu=-750):
    path.write_text(CASE.format(lung=lung_hu))
    return path


def only(results):
    ((name, plan),) = results.plans.items()
    return plan, results.goal_results(name)


def brute_force(folder, scenarios, protons):
    """Return the target's dose in each scenario, from random numbers that nothing else has used."""
    study = read_study(folder)
    (plan,) = study.plans.values()
    _, anatomy, _, source, *_ = Evaluator(study).planning_ct(plan.spots)
    points_mm = anatomy.points(anatomy["CTV"]).positions_mm
    batches = [Batch(scenario, protons, (99, n)) for n, scenario in enumerate(scenarios)]
    simulations = simulator_for(source, plan.spots).each(study.rbe * plan.weights, batches)
    return np.array([simulation.dose(points_mm) for simulation in simulations])


def mean_dose(simulations, points_mm):
    return np.mean([simulation.dose(points_mm) for simulation in simulations], axis=0)
