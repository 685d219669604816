"""A plan's beams, each with an array of its spots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Floats, Indices, Mask
from ...text.messages import InputError
from ..beams.directions import Direction, to_room
from ..beams.frame import Corridor, Frame, beam_layout
from ..beams.shifter import Shifter
from ..machines.base import PARTICLES_PER_WEIGHT, Machine

MAX_BEAMS = 72
MAX_SPOTS = 1_000_000

SPOT = np.dtype(
    [
        # Along the first and the third axis of the beam's `Frame`, at the isocentre.
        ("u_mm", float),
        ("v_mm", float),
        ("energy_mev", float),
        # Those of its `Shifter`, or 0 without one.
        ("shifter_mm", float),
        ("shifter_distance_mm", float),
        # Counted from 0.
        ("focus", int),
        ("particles_per_mu", float),
        # In one fraction.
        ("min_mu", float),
        ("max_mu", float),
    ]
)


class Tuning(NamedTuple):
    """What the spots of one layer share."""

    energy_mev: float
    shifter: Shifter = Shifter()
    focus: int = 0


def spot_array(
    machine: Machine, positions_mm: Floats, tunings: Sequence[Tuning], layers: Indices
) -> np.ndarray:
    """Return the `SPOT` at each of (n, 2) positions. `layers` has the number of its tuning."""

    def row(energy_mev: float, shifter: Shifter, focus: int) -> tuple[float, ...]:
        per_mu = machine.particles_per_mu(energy_mev)
        limits_mu = machine.spot_limits_mu(energy_mev) if per_mu else (0, np.inf)
        return (0, 0, energy_mev, *shifter, focus, per_mu or PARTICLES_PER_WEIGHT, *limits_mu)

    spots = np.array(list(starmap(row, tunings)), SPOT)[layers]
    spots["u_mm"], spots["v_mm"] = np.transpose(positions_mm)
    return spots


@dataclass(frozen=True, eq=False)
class Beam:
    #: As they would be for a patient who lies head first and supine.
    gantry_deg: float
    couch_deg: float
    iso_mm: Floats
    #: The distances from the two virtual sources to the isocentre.
    sources_mm: tuple[float, float]
    spacing_mm: float = 5.0
    #: Of the type `SPOT`.
    spots: np.ndarray = field(default_factory=lambda: np.zeros(0, SPOT))

    @cached_property
    def frame(self) -> Frame:
        return Frame.at(self.gantry_deg, self.couch_deg, self.iso_mm, self.sources_mm)

    @property
    def sad_mm(self) -> float:
        """The one source distance that the toolkit's beams have room for."""
        return float(np.sqrt(np.prod(self.sources_mm)))

    @property
    def positions_mm(self) -> Floats:
        return np.column_stack((self.spots["u_mm"], self.spots["v_mm"]))

    @property
    def ray_starts(self) -> Indices:
        """The first spot of each ray. The spots that follow at the same position are on it too."""
        return np.flatnonzero(np.diff(self.positions_mm, axis=0, prepend=np.nan).any(axis=1))

    @property
    def rays_mm(self) -> Floats:
        return self.positions_mm[self.ray_starts]

    @property
    def corridor(self) -> Corridor:
        return Corridor(self.frame, self.rays_mm, self.spacing_mm)

    @cached_property
    def layers(self) -> dict[Tuning, Indices]:
        """The numbers of each layer's spots."""
        members: dict[Tuning, list[int]] = {}
        tunings = self.spots[["energy_mev", "shifter_mm", "shifter_distance_mm", "focus"]].tolist()
        for number, (energy_mev, *shifter, focus) in enumerate(tunings):
            members.setdefault(Tuning(energy_mev, Shifter(*shifter), focus), []).append(number)
        return {tuning: np.array(numbers) for tuning, numbers in members.items()}

    @property
    def shifters(self) -> set[Shifter]:
        return {tuning.shifter for tuning in self.layers if tuning.shifter.wet_mm}

    def in_room(self, position: str) -> Direction:
        return Direction(*to_room(position, self.gantry_deg, self.couch_deg))


@dataclass(frozen=True, eq=False)
class Spots:
    """The spots of all beams. A plan has one weight for each, beam after beam."""

    machine: Machine
    beams: tuple[Beam, ...]

    def __post_init__(self) -> None:
        for number, beam in enumerate(self.beams, start=1):
            if any(
                wet_mm < 0 or distance_mm >= beam.sad_mm for wet_mm, distance_mm in beam.shifters
            ):
                raise InputError(
                    f"The range shifter of beam {number} needs an eq_thickness and a "
                    "source_rashi_distance above 0."
                )

    def __len__(self) -> int:
        return sum(len(beam.spots) for beam in self.beams)

    @property
    def array(self) -> np.ndarray:
        return np.concatenate([beam.spots for beam in self.beams])

    @property
    def beam_numbers(self) -> Indices:
        """Each spot's beam, counted from 0."""
        return np.repeat(range(len(self.beams)), [len(beam.spots) for beam in self.beams])

    @property
    def layout(self) -> tuple[list[slice], Floats, Floats]:
        """See `beam_layout`."""
        counts = [len(beam.spots) for beam in self.beams]
        return beam_layout(counts, [beam.frame for beam in self.beams])

    @property
    def has_shifters(self) -> bool:
        return any(beam.shifters for beam in self.beams)

    @property
    def weights_per_mu(self) -> Floats:
        return self.array["particles_per_mu"] / PARTICLES_PER_WEIGHT

    @property
    def least_weights(self) -> Floats:
        """Each spot's smallest weight in one fraction, with room for a file's rounding."""
        return self.weights_per_mu * self.array["min_mu"] * (1 + 1e-6)

    def by_beam(self, values: np.ndarray) -> Iterator[tuple[Beam, np.ndarray]]:
        """Yield each beam with its part of some values, of which there is one for each spot."""
        return zip(self.beams, (values[part] for part in self.layout[0]), strict=True)

    def only(self, kept: Mask) -> "Spots":
        beams = (replace(beam, spots=beam.spots[part]) for beam, part in self.by_beam(kept))
        return Spots(self.machine, tuple(beams))


def joined(spot_sets: Sequence[Spots]) -> tuple[Spots, list[Indices]]:
    """Put together the spots of plans with the same beams, and say where those of each are."""
    by_beam = list(zip(*(spots.beams for spots in spot_sets), strict=True))
    beams = [
        replace(parts[0], spots=np.concatenate([part.spots for part in parts])) for parts in by_beam
    ]
    counts = [len(part.spots) for parts in by_beam for part in parts]
    sets = np.repeat(np.tile(np.arange(len(spot_sets)), len(beams)), counts)
    places: list[Indices] = [np.flatnonzero(sets == n) for n in range(len(spot_sets))]
    return Spots(spot_sets[0].machine, tuple(beams)), places


def checked_weights(weights: Any, n_spots: int) -> Floats:
    weights = np.asarray(weights, dtype=np.float64)
    if weights.shape != (n_spots,):
        raise InputError(
            f"There are {n_spots} spots, but the weights have the shape {weights.shape}."
        )
    if not np.isfinite(weights).all():
        raise InputError("The spot weights are not all finite.")
    return weights
