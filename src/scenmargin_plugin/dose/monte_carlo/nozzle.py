"""A beam's layers as the protons that leave the nozzle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...physics.beams.curves import Spectrum
from ...physics.beams.frame import Frame
from ...physics.beams.pencil import InAir, IonField
from ...physics.beams.ranges import DETOUR
from ...physics.beams.shifter import PLASTIC, PLASTIC_SCATTER, Shifter
from ...physics.machines.base import Machine
from ...physics.spots.spots import Beam
from ...runtime.arrays import Floats, Indices
from ...text.messages import InputError
from .launch import SOURCE, Sources
from .physics import LONGEST_MM, RANGES_MM, Physics, angle_variance
from .slabs import CELLS_PER_TILE, uniform_material

#: A range shifter is crossed in slabs of at most this thickness.
_SHIFTER_SLAB_MM = 8.0

#: The dose is followed this far beside the outermost spots. Beyond, it counts as none.
_HALO_MM = 60.0

#: A tile is this share of a spot's sigma wide, within `_TILE_MM`.
_TILE_SIGMAS = 0.6
_TILE_MM = (1.25, 2.5)
#: A slab is so many sigmas of the range thick, within `_SLAB_MM`.
_SLAB_SIGMAS = 1.1
_SLAB_MM = (1.0, 2.0)


class NozzleLayer(NamedTuple):
    """Spots that differ in position alone."""

    spots: Indices
    spectrum: Spectrum
    air: InAir
    shifter: Shifter
    #: The narrower sigma of its core at the Bragg peak.
    sigma_mm: float


class Nozzle(NamedTuple):
    """One beam's spots, and the protons of each."""

    frame: Frame
    #: (spots, 2): where each crosses the isocentre plane.
    spots_mm: Floats
    layers: Sequence[NozzleLayer]

    @property
    def tile_mm(self) -> float:
        sigma_mm = self._typical([layer.sigma_mm for layer in self.layers])
        return float(np.clip(_TILE_SIGMAS * sigma_mm, *_TILE_MM))

    @property
    def slab_mm(self) -> float:
        sigma_mm = self._typical([layer.spectrum.sigma_mm for layer in self.layers])
        return float(np.clip(_SLAB_SIGMAS * sigma_mm, *_SLAB_MM))

    def _typical(self, by_layer: Sequence[float]) -> float:
        return float(np.median(np.repeat(by_layer, [len(layer.spots) for layer in self.layers])))

    def sides_mm(self, shift_mm: float) -> Floats:
        """Return the least and the greatest x and z that get dose under shifts up to some size."""
        room_mm = _HALO_MM + shift_mm
        return np.array([self.spots_mm.min(axis=0) - room_mm, self.spots_mm.max(axis=0) + room_mm])

    def outputs(self, physics: Physics) -> tuple[Indices, Floats]:
        """Return for each spot of `sources` its number here, and its share of that one's weight."""
        ranges_mm = np.array([layer.spectrum.range_mm for layer in self.layers]) / DETOUR
        spots, protons = [], []
        for layer, simulated_mev in zip(self.layers, physics.absorbed_mev(ranges_mm), strict=True):
            absorbed_mev = layer.spectrum.absorbed_mev
            output = absorbed_mev / simulated_mev if absorbed_mev else 1
            spots += [layer.spots] * len(layer.air.shares)
            protons += [np.full(len(layer.spots), output * share) for share in layer.air.shares]
        return np.concatenate(spots), np.concatenate(protons)

    def sources(self, physics: Physics, scored: Floats, random_mm: float) -> Sources:
        """Return the sources, which list each spot once for each of its Gaussians."""
        sources, integrals, spots_mm, first = [], [], [], 0
        for number, (spots, spectrum, air, shifter, _) in enumerate(self.layers):
            range_mm = max(spectrum.range_mm - air.passed_mm, 0) / DETOUR
            if range_mm + 5 * spectrum.sigma_mm > LONGEST_MM:
                raise InputError(f"The Monte Carlo takes no range of {range_mm:.0f} mm.")
            running = np.column_stack((scored, angle_variance(range_mm)))
            integrals.append(np.hstack((running, np.diff(running, axis=0, append=running[-1:]))))
            weight = 1 / np.interp(range_mm, RANGES_MM, physics.secondaries.survival)
            thickness_mm = shifter.wet_mm / PLASTIC
            slabs, plane_mm = (
                math.ceil(thickness_mm / _SHIFTER_SLAB_MM),
                -shifter.distance_mm - thickness_mm,
            )
            for variances in air.variances:
                protons = number, range_mm, spectrum.sigma_mm, weight
                optics = plane_mm, _optics(variances, plane_mm, random_mm)
                plastic = slabs, thickness_mm / max(slabs, 1)
                sources.append((first, first + len(spots), *protons, *optics, *plastic))
                spots_mm.append(self.spots_mm[spots])
                first += len(spots)
        return Sources(
            gaussians=np.array(sources, SOURCE),
            spots_mm=np.vstack(spots_mm),
            slopes=np.vstack(spots_mm) / self.frame.sources_mm,
            integrals=np.array(integrals, np.float32),
            plastic_cells=np.zeros((CELLS_PER_TILE, CELLS_PER_TILE), np.uint16),
            plastic=uniform_material(PLASTIC, PLASTIC_SCATTER),
            in_plastic=physics.in_plastic,
        )


def _optics(variances: Floats, plane_mm: float, random_mm: float) -> Floats:
    """Turn a Gaussian's parabolas into a source's optics. Random errors only widen a spot."""
    constant, linear, square = variances.T
    sigma = np.sqrt(
        np.maximum(constant + plane_mm * (linear + plane_mm * square) + random_mm**2, 1e-6)
    )
    tied = (linear / 2 + square * plane_mm) / sigma
    return np.column_stack((sigma, tied, np.sqrt(np.maximum(square - tied**2, 0))))


def nozzle_of(beam: Beam, field: IonField, machine: Machine) -> Nozzle:
    passage, layers = field.passage, []
    for tuning, (members, pencil) in zip(beam.layers, field.layers, strict=True):
        energy = machine.matched(tuning.energy_mev)
        air = machine.in_air(energy, tuning.focus, passage.skin_mm)
        peak = pencil.doses[0].argmax()
        variances = pencil.variances_at(passage.along_mm(pencil.depths_mm))[0, :, peak]
        sigma_mm = float(np.sqrt(variances.min()))
        layers.append(NozzleLayer(members, machine.spectrum(energy), air, tuning.shifter, sigma_mm))
    return Nozzle(field.frame, field.spots_mm, layers)
