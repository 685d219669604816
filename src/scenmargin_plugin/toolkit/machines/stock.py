"""A machine in the format of the toolkit and of matRad."""

import copy
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from pyRadPlan.machines import load_from_name
from scipy.interpolate import make_interp_spline

from ...physics.beams.curves import AIR, DOSE_UNIT, GRAY_MM3_PER_MEV, Curve, Spectrum
from ...physics.beams.pencil import InAir
from ...physics.machines.base import GENERIC, Machine
from ...physics.machines.water import FALL_SIGMAS, Water
from ...runtime.arrays import Floats
from ...text.messages import InputError

#: A plan's file may give an energy with one decimal.
_SAME_ENERGY_MEV = 0.051


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StockMachine(Machine):
    is_stock = True

    #: The toolkit's object. Its engines write into theirs, so they get a `fresh` one.
    data: Any
    #: The bytes of its file, and by energy any particles per MU and smallest and largest spot.
    file: bytes = b""
    metersets: dict[float, tuple[float, float, float]] = field(default_factory=dict)
    #: The settings of the engine that reads it.
    single_gaussian: bool = False
    air: float = AIR

    def fresh(self, *_: str) -> Any:
        """Stands in for an engine's ``load_machine``."""
        return copy.deepcopy(self.data)

    @property
    def origin(self) -> str:
        return "pencil beams of its own"

    @property
    def sources_mm(self) -> tuple[float, float]:
        return (float(self.data.sad),) * 2

    @property
    def n_foci(self) -> int:
        return 1 if self.radiation == "photons" else min(map(len, self.data.foci.values()))

    @cached_property
    def _offered(self) -> Any:
        energies, step = self.data.energies, self.delivery.energy_step_mev
        if step:
            return np.abs(energies - step * np.rint(energies / step)) <= _SAME_ENERGY_MEV
        return np.isin(energies, [*map(self.matched, self.delivery.energies_mev)] or energies)

    @property
    def energies_mev(self) -> Floats:
        return self.data.energies[self._offered]

    @property
    def peaks_mm(self) -> Floats:
        return self.data.peak_positions[self._offered]

    def matched(self, energy_mev: float) -> float:
        nearest = float(self.data.energies[self.data.get_closest_energy_index(energy_mev)])
        if not abs(nearest - energy_mev) <= _SAME_ENERGY_MEV:
            raise InputError(
                f"The machine {self.name!r} has no energy of {energy_mev:g} MeV; its nearest is "
                f"{nearest:g}."
            )
        return nearest

    def particles_per_mu(self, energy_mev: float) -> float | None:
        return self.metersets[self.matched(energy_mev)][0] if self.metersets else None

    def spot_limits_mu(self, energy_mev: float) -> tuple[float, float]:
        _, least, most = self.metersets.get(self.matched(energy_mev), (0, 0.0, np.inf))
        given = self.delivery
        return least if given.min_spot_mu is None else given.min_spot_mu, given.max_spot_mu or most

    def curve(self, energy_mev: float) -> Curve:
        kernel = self.data.get_kernel_by_energy(self.matched(energy_mev))
        if self.single_gaussian or not self.data.has_double_gaussian_kernel:
            across = kernel.sigma, kernel.sigma, np.zeros_like(kernel.sigma)
        else:
            across = kernel.sigma_1, kernel.sigma_2, kernel.weight
        let = np.full(len(kernel.depths), np.nan) if kernel.let is None else kernel.let
        return Curve(kernel.depths + kernel.offset, DOSE_UNIT * kernel.idd, *across, let)

    def spectrum(self, energy_mev: float) -> Spectrum:
        curve = self.curve(energy_mev)
        depths_mm = np.append(0, curve.depths_mm[curve.depths_mm > 0])
        area = np.trapezoid(np.interp(depths_mm, curve.depths_mm, curve.dose), depths_mm)
        return Spectrum(curve.range_mm, curve.fall_mm / FALL_SIGMAS, float(area / GRAY_MM3_PER_MEV))

    def in_air(self, energy_mev: float, focus: int, skin_mm: float) -> InAir:
        """As in the toolkit, a spot is round, and keeps the width that it has at the skin."""
        data = self.data
        table = data.foci[self.matched(energy_mev)][focus]
        sigma = float(make_interp_spline(table.dist, table.sigma, k=1)(data.sad + skin_mm))
        passed_mm = self.air * (skin_mm + data.bams_to_iso_dist - data.fit_air_offset)
        return InAir(np.ones(1), np.array([[[sigma**2, 0, 0]] * 2]), passed_mm)

    def stored(self) -> dict[str, np.ndarray]:
        return {"mat_file": np.frombuffer(self.file, np.uint8)}


@cache
def built_in(radiation: str, name: str = GENERIC) -> StockMachine:
    try:
        return StockMachine(name=name, radiation=radiation, data=load_from_name(radiation, name))
    except FileNotFoundError:
        raise InputError(
            f"The toolkit has no machine {name!r} for {radiation}. For your own, give its file as "
            "the machine of make_robust."
        ) from None


@cache
def generic_water() -> Water:
    generic = built_in("protons")
    return Water([*map(generic.curve, generic.energies_mev)])
