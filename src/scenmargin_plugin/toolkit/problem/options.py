"""What ``prop_opt`` may hold."""

from typing import Any, Literal

from pydantic import Field
from pyRadPlan import Plan

from ...objectives.setup import ProblemOptions
from ...solver.floors import Solver
from ...text.messages import explained
from ..setup import constant_model
from .solvers import solver_for

PROBLEM = "robust_fluence"


class RobustOptions(ProblemOptions):
    problem: Literal["robust_fluence"] = "robust_fluence"
    share_errors: bool = False
    solver: Any = "scaled_lbfgs"
    max_iter: int | None = Field(default=None, ge=1)
    display: bool | None = None
    convert_dose_objectives: bool = True
    #: The toolkit's problem takes these two, and they change no plan.
    evaluate_all_scenarios: bool = False
    bypass_objective_jacobian: bool = True

    @classmethod
    def of(cls, pln: Plan) -> "RobustOptions":
        constant_model(pln)
        with explained("prop_opt"):
            return cls(**pln.prop_opt)

    def chosen_solver(self) -> Solver:
        return solver_for(self.solver, self.max_iter, bool(self.display))
