"""The layer that subclasses and registers pyRadPlan's classes.

Only this package touches the toolkit's private names; tests/toolkit/test_contract.py pins each.
"""

from pyRadPlan.dose.engines import register_engine
from pyRadPlan.optimization.objectives import register_objective
from pyRadPlan.optimization.problems import register_problem
from pyRadPlan.optimization.solvers import register_solver
from pyRadPlan.stf.generators import register_generator

from .engines import FastScenarioEngine, StockScenarioEngine
from .objectives import OBJECTIVES
from .paper_engines import BortfeldEngine, GaussianSpotEngine, VoxelSpots
from .problem import RobustProblem
from .solvers import DefaultSolver
from .spots import ScenarioSpots

for _engine in (FastScenarioEngine, StockScenarioEngine, GaussianSpotEngine, BortfeldEngine):
    register_engine(_engine)
for _generator in (ScenarioSpots, VoxelSpots):
    register_generator(_generator)
for _objective in OBJECTIVES:
    register_objective(_objective)
register_problem(RobustProblem)
register_solver(DefaultSolver)
