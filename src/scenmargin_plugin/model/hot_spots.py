"""What counts as a hot spot."""

import numpy as np

from ..runtime.arrays import Floats

#: The volume whose least dose is reported as a plan's hot spot.
HOT_SPOT_CC = 0.1
HOT_SPOT_LABEL = f"D{HOT_SPOT_CC:g}cc"

#: The share of the prescription that it should stay under: nominally, and in an error scenario.
HOT_SPOT_SHARES = (1.15, 1.20)


def hot_spot_limits(count: int) -> Floats:
    """Return that share for each of some scenarios, the nominal one first."""
    return np.where(np.arange(count), *HOT_SPOT_SHARES[::-1])
