"""The adapter to pyRadPlan: the classes that are registered with it, and converters in and out.

Nothing else imports the toolkit, except the readers of its own and of matRad's files.
"""

from pyRadPlan.dose.engines import register_engine
from pyRadPlan.optimization.objectives import register_objective
from pyRadPlan.optimization.problems import register_problem
from pyRadPlan.optimization.robustness import register_robustness_operator
from pyRadPlan.optimization.solvers import register_solver
from pyRadPlan.scenarios import register_dimension, register_scenario_model
from pyRadPlan.stf.generators import register_generator

from .engines.choice import StockScenarioEngine
from .engines.classes import (
    BortfeldEngine,
    DirectScenarioEngine,
    FastScenarioEngine,
    GaussianSpotEngine,
    PhotonScenarioEngine,
)
from .objectives.classes import OBJECTIVES
from .objectives.robustness import OPERATORS
from .problem.robust import RobustProblem
from .problem.solvers import DefaultSolver
from .scenarios.models import SetupScenarios
from .scenarios.sets import RandomError, RotationError
from .spots.generators import ScenarioSpots, VoxelSpots

for _engine in (
    FastScenarioEngine,
    PhotonScenarioEngine,
    DirectScenarioEngine,
    StockScenarioEngine,
    GaussianSpotEngine,
    BortfeldEngine,
):
    register_engine(_engine)
for _generator in (ScenarioSpots, VoxelSpots):
    register_generator(_generator)
for _objective in OBJECTIVES:
    register_objective(_objective)
for _operator in OPERATORS:
    register_robustness_operator(_operator)
for _dimension in (RotationError, RandomError):
    register_dimension(_dimension)
register_scenario_model(SetupScenarios)
register_problem(RobustProblem)
register_solver(DefaultSolver)
