"""The maximum over scenarios, and two smooth stand-ins. Each gives a value and its gradient."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from ...runtime.arrays import Floats
from ...text.messages import InputError

Maximum = Callable[[Floats], tuple[float, Floats]]

USUAL_EXPONENT = 10.0


def power_mean(values: Floats, exponent: float = USUAL_EXPONENT) -> tuple[float, Floats]:
    """``mean(values**exponent) ** (1/exponent)``, which does not depend on the values' scale."""
    if values.min() < 0:
        raise InputError("The worst-case modes need objectives that are never negative.")
    if (worst := values.max()) == 0:
        return 0.0, np.zeros(len(values))
    mean = worst * np.mean((values / worst) ** exponent) ** (1 / exponent)
    return float(mean), (values / mean) ** (exponent - 1) / len(values)


def gentle_maximum(values: Floats) -> tuple[float, Floats]:
    """A power mean that is near the maximum, of the values that are above 0."""
    return power_mean(np.maximum(values, 0), 3 * USUAL_EXPONENT)


def log_sum_exp(values: Floats) -> tuple[float, Floats]:
    """``log(sum(exp(values)))``. The larger the values, the nearer it is to their maximum."""
    return float(logsumexp(values)), softmax(values)


def plain_maximum(values: Floats) -> tuple[float, Floats]:
    return float(values.max()), np.eye(1, len(values), int(values.argmax()))[0]
