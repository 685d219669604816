"""Steps toward ``min f(x)`` over ``x >= 0``, by limited-memory BFGS on the free variables.

A variable is free if it is above 0, or its gradient would lift it. Each step is cut off at the
bound, and shortened until it gains enough: Bertsekas's projected Newton method (SIAM J. Control
Optim. 20 (1982) 221), with Nocedal's two loops for the inverse Hessian (Math. Comp. 35 (1980) 773).

SciPy's L-BFGS-B needs about as many steps, but spends several times as long on each, on one thread.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..runtime.arrays import Floats, Indices
from ..runtime.compiled import compiled

#: The steps from which the curvature is known.
_MEMORY = 30
#: A step must gain this share of what the gradient promises.
_SUFFICIENT = 1e-4
_MOST_SHORTENINGS = 20


def descent(
    function: Callable[[Floats], tuple[float, Floats]], x: Floats, value: float, gradient: Floats
) -> Iterator[tuple[Floats, float]]:
    """Yield ever lower points with their values, until no step gains. `function` gives a value and
    its gradient, and each point is the last at which it was called."""
    steps, changes = np.empty((2, _MEMORY, len(x)), np.float32)
    known: list[int] = []
    while True:
        free = ((x > 0) | (gradient < 0)).astype(np.float32)
        direction = _direction(steps, changes, np.array(known, np.intp), free, gradient)
        length = 1.0 if known else 1 / (float(np.linalg.norm(direction)) or 1)
        for _ in range(_MOST_SHORTENINGS):
            trial = np.maximum(x + length * direction, 0)
            promised = gradient @ (trial - x)
            if promised >= 0:
                length /= 2
                continue
            new_value, new_gradient = function(trial)
            if (gained := new_value - value) <= _SUFFICIENT * promised:
                break
            # To the lowest point of a parabola.
            length *= max(0.1, promised / (2 * (promised - gained)))
        else:
            if not known:
                return
            known.clear()
            continue
        known.append(known.pop(0) if len(known) == _MEMORY else len(known))
        steps[known[-1]], changes[known[-1]] = trial - x, new_gradient - gradient
        x, value, gradient = trial, new_value, new_gradient
        yield x, value


@compiled(nogil=True, fastmath=True, error_model="numpy")
def _direction(
    steps: Floats, changes: Floats, known: Indices, free: Floats, gradient: Floats
) -> Floats:
    """`known` are the rows of earlier steps and of the gradient's changes, the oldest first."""
    direction, scale = -gradient * free, 0.0
    curvatures, shares = np.zeros(len(steps)), np.zeros(len(steps))
    for k in known[::-1]:
        step, change = steps[k], changes[k]
        curvature = square = along = 0.0
        for n in range(len(free)):
            curvature += free[n] * change[n] * step[n]
            square += free[n] * change[n] * change[n]
            along += direction[n] * step[n]
        if curvature > 1e-12 * square:
            curvatures[k], shares[k] = curvature, along / curvature
            scale = scale or curvature / square
            _add(direction, free, change, -shares[k])
    direction *= scale or 1.0
    for k in known:
        if curvatures[k]:
            change, along = changes[k], 0.0
            for n in range(len(free)):
                along += direction[n] * change[n]
            _add(direction, free, steps[k], shares[k] - along / curvatures[k])
    return direction


@compiled(nogil=True, fastmath=True)
def _add(direction: Floats, free: Floats, added: Floats, factor: float) -> None:
    for n in range(len(free)):
        direction[n] += factor * (free[n] * added[n])
