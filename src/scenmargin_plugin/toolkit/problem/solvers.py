"""The default solver as a toolkit solver, and the toolkit's solvers as the plugin's."""

import copy
from functools import partial
from typing import Any

import numpy as np
from pyRadPlan.core import AlgorithmConfig
from pyRadPlan.optimization.solvers import NonLinearOptimizer, get_available_solvers, get_solver

from ...objectives.formulation import ObjectiveFunction
from ...runtime.arrays import Floats
from ...solver.floors import Solver
from ...solver.lbfgs import Callback, Outcome, ScaledLbfgs
from ...solver.scaling import spot_units
from ...solver.settling import VISIBLE_CHANGE
from ...text.keys import with_known_keys
from ...text.messages import InputError, match_name

#: The toolkit's solvers see an objective that starts at this value. Their tolerances turn absolute
#: below 1, so it must stay well above that.
_START_VALUE = 1e6

_IPOPT_CONVERGED = {0: "solved", 1: "solved to an acceptable level"}
_IPOPT_MESSAGES = {
    **_IPOPT_CONVERGED,
    -1: "reached the limit of iterations",
    5: "stopped on request",
}


class _DefaultSolverConfig(AlgorithmConfig):
    max_iter: int = ScaledLbfgs.max_iterations
    #: Without one, the solver also stops when the DVHs have.
    tolerance: float | None = None


class DefaultSolver(NonLinearOptimizer):
    """The settings of `ScaledLbfgs`, which needs the robust problem's dose operator."""

    name = "Scaled L-BFGS (scenmargin)"
    short_name = "scaled_lbfgs"
    gpu_compatible = False

    def __init__(self) -> None:
        super().__init__()
        usual = _DefaultSolverConfig()
        self.max_iter, self.tolerance = usual.max_iter, usual.tolerance

    @classmethod
    def config_model(cls) -> type[AlgorithmConfig]:
        """Leave out the base class's settings, which it has no use for."""
        return _DefaultSolverConfig

    def _solve_problem(self, *args: Any) -> Any:
        raise InputError(f"The solver {self.short_name!r} needs the problem 'robust_fluence'.")

    _callback = _solve_problem


def solver_for(described: Any, max_iter: int | None = None, display: bool = False) -> Solver:
    """Return the solver of a name, a table or an object, refusing unknown names and settings."""
    solver = _toolkit_solver(described)
    if max_iter is not None:
        solver.max_iter = max_iter
    if not (isinstance(solver.max_iter, int) and solver.max_iter >= 1):
        raise InputError(f"max_iter must be a whole number of at least 1, not {solver.max_iter!r}.")
    if not isinstance(getattr(solver, "options", {}), dict):
        raise InputError(f"The solver's options must be a table, not {solver.options!r}.")
    if not isinstance(solver, DefaultSolver):
        solver.display = display
        return partial(_run, solver)
    if solver.tolerance is None:
        return ScaledLbfgs(max_iterations=solver.max_iter, dose_change=VISIBLE_CHANGE)
    if not (isinstance(solver.tolerance, int | float) and 0 <= solver.tolerance < 1):
        raise InputError(
            f"The solver's tolerance must be from 0 to below 1, not {solver.tolerance!r}."
        )
    return ScaledLbfgs(solver.tolerance, solver.max_iter)


def _toolkit_solver(described: Any) -> NonLinearOptimizer:
    if isinstance(described, NonLinearOptimizer):
        return copy.copy(described)
    settings = (
        with_known_keys(described, ["name"]) if isinstance(described, dict) else {"name": described}
    )
    name = str(settings.pop("name", DefaultSolver.short_name))
    if name == "ipopt" and name not in get_available_solvers():
        raise InputError("The solver 'ipopt' is not available; install scenmargin-plugin[ipopt].")
    name = match_name(name, get_available_solvers(), "solver")
    known = [key for key in vars(get_solver(name)) if not key.startswith("_")]
    if name == DefaultSolver.short_name:
        known = list(_DefaultSolverConfig.model_fields)
    kind = f"setting of the solver {name!r}:"
    return get_solver(
        {"name": name, **{match_name(k, known, kind): v for k, v in settings.items()}}
    )


def _run(
    solver: NonLinearOptimizer, objective: ObjectiveFunction, start: Floats, callback: Callback
) -> Outcome:
    objective = ObjectiveFunction(objective.operator.precise(), objective.summands)
    scale = (abs(objective.value(start)) or 1) / _START_VALUE
    units = spot_units(objective, start, scale)
    latest: list[Any] = [None, None]

    def evaluate(scaled: Floats) -> tuple[float, Floats]:
        """Solvers ask for the value and the gradient separately; one pass gives both."""
        if not np.array_equal(scaled, latest[0]):
            value, gradient = objective(np.maximum(scaled, 0) * units)
            latest[:] = scaled.copy(), (value / scale, gradient * units / scale)
        return latest[1]

    solver.objective = lambda scaled: np.asarray(evaluate(scaled)[0])
    solver.gradient = lambda scaled: evaluate(scaled)[1]
    solver.bounds = (0.0, np.inf)
    solver.status_callback = lambda objective=np.nan, **_: callback(objective * scale)
    scaled, info = solver.solve(start / units)
    return Outcome(np.maximum(scaled, 0) * units, *ending_of(solver, info))


def ending_of(solver: NonLinearOptimizer, info: dict[str, Any]) -> tuple[bool, str]:
    """Return whether one of the toolkit's solvers has converged, and what it says."""
    converged = bool(info.get("success", info.get("status") in _IPOPT_CONVERGED))
    status: Any = info.get("status")
    message = info.get("message") or _IPOPT_MESSAGES.get(status, f"ended with status {status}")
    return converged, f"{solver.short_name}: {message}"
