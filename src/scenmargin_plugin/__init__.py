"""Robust radiotherapy planning for pyRadPlan. For research only: not for treating patients.

Importing the package registers its engines, spot generators, objectives, problem and solver with
the toolkit. The public interface is what this module exports; subpackages are internal.
"""

from importlib.metadata import version

from . import plots
from .cases.load import built_in_cases
from .cases.objects import load_case
from .core.messages import InputError, Notice
from .evaluation.results import PlanResult, Results
from .modes import available_modes
from .toolkit.objectives.classes import (
    DosePainting,
    GeneralizedEUD,
    MaxDoseConstraint,
    MinDoseConstraint,
    PoissonTCP,
    RobustObjective,
    SerialityNTCP,
)
from .toolkit.problem.robust import objective_function
from .toolkit.robust_plan import make_robust
from .toolkit.scenarios.matrad import ImportanceScenarios, RandomScenarios, WorstCaseScenarios
from .toolkit.scenarios.models import ExplicitScenarios, SetupScenarios
from .workflow.held_out import preset_scenarios, random_errors
from .workflow.planning import compare, plan
from .workflow.reevaluation import evaluate

__version__ = version("scenmargin-plugin")

__all__ = [
    "DosePainting",
    "ExplicitScenarios",
    "GeneralizedEUD",
    "ImportanceScenarios",
    "InputError",
    "MaxDoseConstraint",
    "MinDoseConstraint",
    "Notice",
    "PlanResult",
    "PoissonTCP",
    "RandomScenarios",
    "Results",
    "RobustObjective",
    "SerialityNTCP",
    "SetupScenarios",
    "WorstCaseScenarios",
    "__version__",
    "available_modes",
    "built_in_cases",
    "compare",
    "evaluate",
    "load_case",
    "make_robust",
    "objective_function",
    "plan",
    "plots",
    "preset_scenarios",
    "random_errors",
]
