"""How protons begin: on their spots, spread as the nozzle spreads them."""

from typing import Any, NamedTuple

import numpy as np

from ...model.scenarios import Scenario
from ...physics.beams.frame import Frame
from ...runtime.arrays import Floats, Indices
from .physics import LONGEST_MM, Secondaries
from .protons import LAUNCHED, F, anywhere, in_flight, look_up

_LONGEST_MM = F(0.999 * LONGEST_MM)

#: Protons of one energy that leave the nozzle as one Gaussian about each of some spots.
SOURCE = np.dtype(
    [
        ("first_spot", np.int64),
        ("stop_spot", np.int64),
        # Its row of the running integrals.
        ("layer", np.int64),
        ("range_mm", F),
        ("range_sigma_mm", F),
        # One over the survival at that range.
        ("weight", F),
        # Where they start, as a distance beyond the isocentre. There, along x and z: the sigma, the
        # slope that goes with a position one sigma out, and the sigma of the slope about that.
        ("plane_mm", F),
        ("optics", F, (2, 3)),
        # The range shifter, which begins in that plane.
        ("shifter_slabs", np.int64),
        ("shifter_slab_mm", F),
    ]
)


class Sources(NamedTuple):
    """What one beam sends."""

    #: One `SOURCE` for each Gaussian of each layer.
    gaussians: np.ndarray
    #: (spots, 2): where each crosses the isocentre plane, and (spots, 2) the slopes of its axis.
    spots_mm: Floats
    slopes: Floats
    #: (layers, nodes, 4): the running integrals of what is scored and of the scatter, and by how
    #: much they rise to the next node.
    integrals: Floats
    #: The range shifters' cells and material, as those of a slab, and what its nuclei send on.
    plastic_cells: np.ndarray
    plastic: np.ndarray
    in_plastic: Secondaries


class Shares(NamedTuple):
    """How a simulation's protons are dealt to the spots of `Sources`."""

    counts: Indices
    #: What each of a spot's protons counts for. That is below 1 where it gets more than its share.
    worths: Floats


class BeamErrors(NamedTuple):
    """A scenario, in the beam's frame."""

    x_mm: float
    y_mm: float
    z_mm: float
    range_rel: float
    range_abs_mm: float

    @classmethod
    def of(cls, scenario: Scenario, frame: Frame) -> "BeamErrors":
        """The frame is that of the unturned patient: the shift follows the rotation."""
        x_mm, y_mm, z_mm = (scenario.iso_shift_mm @ frame.rotation).tolist()
        return cls(x_mm, y_mm, z_mm, float(scenario.range_rel), float(scenario.range_abs_mm))


@in_flight
def aim(p: Any, beam: Sources, shares: Shares, spot: int, sent: int, stop: int) -> Any:
    """Put the next protons on their spots' axes. Return how many, and where to go on."""
    n, (counts, worths) = 0, shares
    while spot < stop and n < LAUNCHED:
        more = min(counts[spot] - sent, LAUNCHED - n)
        p.x[n : n + more], p.z[n : n + more] = beam.spots_mm[spot, 0], beam.spots_mm[spot, 1]
        p.slope_x[n : n + more] = beam.slopes[spot, 0]
        p.slope_z[n : n + more] = beam.slopes[spot, 1]
        p.weight[n : n + more] = worths[spot]
        n, sent = n + more, sent + more
        if sent == counts[spot]:
            spot, sent = spot + 1, 0
    return n, spot, sent


@in_flight
def launch(p: Any, n: int, source: Any, deviates: Floats, rng: Any) -> None:
    """Spread protons about their axes, in the source's plane."""
    for positions, slopes, optics in (
        (p.x, p.slope_x, source.optics[0]),
        (p.z, p.slope_z, source.optics[1]),
    ):
        sigma, tied, free = optics[0], optics[1], optics[2]
        first, second = deviates[anywhere(rng) :], deviates[anywhere(rng) :]
        for i in range(n):
            positions[i] += slopes[i] * source.plane_mm + sigma * first[i]
            slopes[i] += tied * first[i] + free * second[i]
    # Straggling is drawn once: it arises long before the peak, which is where it tells.
    straggling, mean, sigma = deviates[anywhere(rng) :], source.range_mm, source.range_sigma_mm
    for i in range(n):
        p.range[i] = min(max(mean + sigma * straggling[i], F(0)), _LONGEST_MM)
        p.weight[i] *= source.weight


@in_flight
def misplace(p: Any, n: int, errors: BeamErrors, integrals: Floats) -> None:
    """Move the protons aside with the isocentre, and give them the error in their range."""
    for i in range(n):
        p.x[i] += F(errors.x_mm)
        p.z[i] += F(errors.z_mm)
    if errors.range_abs_mm:
        for i in range(n):
            p.range[i] = min(max(p.range[i] - errors.range_abs_mm, 0), _LONGEST_MM)
        look_up(p, 0, n, integrals)
