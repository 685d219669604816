"""Robust radiotherapy planning for pyRadPlan. For research only: not for treating patients.

Importing the package registers its margins, problem, engines, spot generators and objectives with
the toolkit. The public interface is what this module exports; subpackages are internal.
"""

from importlib.metadata import version

# It finds a place for compiled code, which the toolkit needs as it is imported.
from .runtime import compiled as _compiled  # noqa: F401  # isort: skip
from . import plots
from .console import on_console
from .evaluation.results import PlanResult
from .inspection import CaseSummary, inspect, inspect_machine
from .io.cases import built_in_cases
from .io.objects import load_case
from .launch import open_gui
from .objectives.modes import available_modes
from .paper import reproduce_paper
from .pipeline import compare, evaluate, open_run, plan
from .runs.phantom import export_phantom
from .runs.results import Results
from .runtime.about import DISCLAIMER
from .settings.settings import command_flags
from .text.messages import InputError, Notice
from .toolkit.objectives.classes import (
    DosePainting,
    GeneralizedEUD,
    LetDeviation,
    MaxDoseConstraint,
    MinDoseConstraint,
    PoissonTCP,
    SerialityNTCP,
)
from .toolkit.problem.robust import objective_function
from .toolkit.robust_plan import make_robust
from .toolkit.scenarios.models import ExplicitScenarios, SetupScenarios

__version__ = version("scenmargin-plugin")

__all__ = [
    "DISCLAIMER",
    "CaseSummary",
    "DosePainting",
    "ExplicitScenarios",
    "GeneralizedEUD",
    "InputError",
    "LetDeviation",
    "MaxDoseConstraint",
    "MinDoseConstraint",
    "Notice",
    "PlanResult",
    "PoissonTCP",
    "Results",
    "SerialityNTCP",
    "SetupScenarios",
    "__version__",
    "available_modes",
    "built_in_cases",
    "command_flags",
    "compare",
    "evaluate",
    "export_phantom",
    "inspect",
    "inspect_machine",
    "load_case",
    "make_robust",
    "objective_function",
    "on_console",
    "open_gui",
    "open_run",
    "plan",
    "plots",
    "reproduce_paper",
]
