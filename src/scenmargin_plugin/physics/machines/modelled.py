"""A proton machine that is known by its beam model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.arrays import Floats
from ...text.messages import InputError
from ..beams.curves import AIR, Curve, Spectrum
from ..beams.pencil import InAir
from ..beams.ranges import range_at
from .base import Machine
from .beam_model import BeamModel
from .measured import Measured
from .water import Water, range_sigma_mm

#: Bragg peaks this many sigmas of the range apart add up with under 1 % of ripple.
_LAYER_SIGMAS = 1.8

_USUAL_STEP_MEV = 0.1

#: An energy that is written with few digits may lie this far outside the table.
_ROUNDING_MEV = 0.05


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ModelledMachine(Machine):
    is_stock = False

    model: BeamModel
    #: Before the isocentre: the plane in which the model holds, and the two virtual sources.
    distances_mm: tuple[float, float, float]
    #: Rows of nominal energy, depth and relative dose; there may be none.
    depth_doses: Floats
    water: Water

    @cached_property
    def _measured(self) -> Measured | None:
        return Measured(self.depth_doses, self.water) if len(self.depth_doses) else None

    @property
    def origin(self) -> str:
        if self._measured:
            return f"depth doses measured at {len(self._measured.energies_mev)} energies"
        return "depth doses derived from the toolkit's"

    @property
    def sources_mm(self) -> tuple[float, float]:
        return self.distances_mm[1:]

    @cached_property
    def span_mev(self) -> tuple[float, float]:
        """The energies that both the model and any measured depth doses cover."""
        tables = self.model.energies_mev, (self._measured or self.model).energies_mev
        low, high = (
            max(float(table[0]) for table in tables),
            min(float(table[-1]) for table in tables),
        )
        if low >= high:
            raise InputError("The measured depth doses are of other energies than the beam model.")
        return low, high

    @cached_property
    def energies_mev(self) -> Floats:
        """Of the energies that it has, as few as keep a spread-out peak flat."""
        (low, high), step = self.span_mev, self.delivery.energy_step_mev or _USUAL_STEP_MEV
        steps = np.arange(np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6) + 1)
        offered = np.unique(self.delivery.energies_mev or np.round(step * steps, 6))
        ranges_mm, sigmas_mm = self._sizes_mm(offered)
        picked = [0][: len(offered)]
        while picked and (last := picked[-1]) < len(offered) - 1:
            reach_mm = ranges_mm[last] + _LAYER_SIGMAS * sigmas_mm[last]
            picked.append(max(int(np.searchsorted(ranges_mm, reach_mm, "right")) - 1, last + 1))
        return offered[picked]

    @cached_property
    def peaks_mm(self) -> Floats:
        peaks_mm = [self.curve(energy).peak_mm for energy in self.energies_mev]
        return np.maximum.accumulate(peaks_mm) - self._air_mm(0)

    def matched(self, energy_mev: float) -> float:
        low, high = self.span_mev
        if not low - _ROUNDING_MEV <= energy_mev <= high + _ROUNDING_MEV:
            data = "beam model and depth doses cover" if self._measured else "beam model covers"
            raise InputError(
                f"The machine {self.name!r} has no energy of {energy_mev:g} MeV: its {data} "
                f"{low:g} to {high:g} MeV."
            )
        return energy_mev

    def particles_per_mu(self, energy_mev: float) -> float:
        return float(self.model.at(energy_mev).protons_per_mu)

    def curve(self, energy_mev: float) -> Curve:
        derived = self.water.curve(*self.spectrum(energy_mev)[:2])
        return self._measured.reshaped(derived, energy_mev) if self._measured else derived

    def spectrum(self, energy_mev: float) -> Spectrum:
        return Spectrum(*map(float, self._sizes_mm(np.array(energy_mev))))

    def in_air(self, energy_mev: float, focus: int, skin_mm: float) -> InAir:
        row, way = self.model.at(energy_mev), self.distances_mm[0]
        sigma, angle, correlation = np.moveaxis(row.optics, 2, 0)
        covariance = correlation * sigma * angle
        at_isocentre = sigma**2 + 2 * covariance * way + (angle * way) ** 2
        variances = np.stack((at_isocentre, 2 * (covariance + angle**2 * way), angle**2), axis=2)
        return InAir(row.shares / row.shares.sum(), variances, self._air_mm(skin_mm))

    def stored(self) -> dict[str, np.ndarray]:
        rest = {"distances_mm": np.array(self.distances_mm), "depth_doses": self.depth_doses}
        return self.model._asdict() | rest

    def _sizes_mm(self, energies_mev: Floats) -> tuple[Floats, Floats]:
        """Return the ranges, and their standard deviations."""
        if self._measured:
            return self._measured.range_mm(energies_mev), self._measured.sigma_mm(energies_mev)
        mean, spread = (
            np.interp(energies_mev, self.model[0], column) for column in self.model[1:3]
        )
        return range_at(mean), range_sigma_mm(mean, spread)

    def _air_mm(self, skin_mm: float) -> float:
        """A measured curve holds the air up to the isocentre, where its tank's surface was."""
        return AIR * (skin_mm + (0 if self._measured else self.distances_mm[0]))
