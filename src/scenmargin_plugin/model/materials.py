"""From what is known of a material to how much it shortens a beam."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from ..runtime.arrays import Floats
from ..text.keys import Table

#: No element is denser than this, relative to water.
DENSEST = 25.0

#: Stopping powers are those for protons of 100 MeV, at this squared speed relative to light's.
_BETA_SQUARED = 0.1834
_ELECTRON_EV = 510_999.0
_WATER_Z_PER_A = 0.55508
_WATER_EV = 75.0

#: Mass density in g/cm³, Z/A, and mean excitation energy in eV, after ICRU Report 37. Last, the
#: scattering length in g/cm², from the elements' by Gottschalk's formula (Med. Phys. 37, 352).
_MATERIALS = np.array(
    [
        (0.0, 0.49919, 85.7, 46.8),
        (0.0012, 0.49919, 85.7, 46.8),  # Air.
        (0.26, 0.54965, 75.3, 47.4),  # Lung.
        (0.92, 0.55847, 63.2, 56.2),  # Fat.
        (1.0, _WATER_Z_PER_A, _WATER_EV, 46.9),
        (1.85, 0.52130, 106.4, 33.7),  # Cortical bone.
        (2.70, 0.48181, 166.0, 28.7),  # Aluminium.
        (4.54, 0.45948, 233.0, 18.7),  # Titanium.
        (7.87, 0.46556, 286.0, 15.8),  # Iron.
        (19.3, 0.40108, 790.0, 6.76),  # Gold.
        (DENSEST, 0.40108, 790.0, 6.76),
    ]
)

Density = Annotated[float, Field(ge=0, le=DENSEST)]


def per_electron(excitation_ev: Floats | float) -> Floats:
    """Return Bethe's stopping power for each electron, relative to water's."""
    reach_ev = 2 * _ELECTRON_EV * _BETA_SQUARED / (1 - _BETA_SQUARED)
    material, water = (np.log(reach_ev / ev) - _BETA_SQUARED for ev in (excitation_ev, _WATER_EV))
    return material / water


def from_mass_density(grams_per_cc: Floats | float, photons: bool) -> Floats:
    """Interpolate the stopping power, or for photons the electron density, between materials."""
    masses, z_per_a, excitations, _ = _MATERIALS.T
    electrons = masses * z_per_a / _WATER_Z_PER_A
    values = electrons if photons else electrons * per_electron(excitations)
    return np.asarray(np.interp(grams_per_cc, masses, values))


def scattering_per_depth(stopping_power: Floats) -> Floats:
    """Return how strongly a material scatters in a mm of water-equivalent depth, relative to water.

    The stopping power tells the material. Bone scatters 1.4 times as much, and fat 0.8 times.
    """
    masses, *_, lengths = _MATERIALS[1:].T
    powers, scatters = from_mass_density(masses, False), masses * lengths[masses == 1] / lengths
    stopping_power = np.clip(stopping_power, powers[0], powers[-1])
    return np.interp(stopping_power, powers, scatters) / stopping_power


class Material(Table):
    """What overrides the CT in a structure. Stopping power and electron density are relative."""

    model_config = ConfigDict(frozen=True)

    stopping_power: Density | None = None
    electron_density: Density | None = None
    mass_density: Density | None = None
    excitation_ev: Annotated[float, Field(ge=10, le=1500)] | None = None
    hu: float | None = None

    @model_validator(mode="after")
    def _has_a_density(self) -> Self:
        densities = (self.stopping_power, self.electron_density, self.mass_density)
        if all(value is None for value in densities) == (self.hu is None):
            raise ValueError("give stopping_power, electron_density or mass_density, or else hu")
        return self

    def relative(self, calibration: Floats, photons: bool = False) -> float:
        """Return the stopping power relative to water; for photons, the electron density."""
        if self.hu is not None:
            return float(np.interp(self.hu, *calibration.T))
        electrons, mass = self.electron_density, self.mass_density
        if self.stopping_power is not None and not (photons and (electrons or mass)):
            return self.stopping_power
        if electrons is None:
            return float(from_mass_density(mass or 0, photons))
        return electrons * float(1 if photons else per_electron(self.excitation_ev or _WATER_EV))


def calibration_fault(table: Floats) -> str:
    """Say where a table, by rising CT number, falls further than real ones do; or nothing."""
    hu, power = table.T
    fall = np.maximum.accumulate(power) - power
    lighter_than_water = (hu > 20) & (power < np.interp(0, hu, power) - 0.02)
    if not (wrong := np.flatnonzero((fall > 0.1 * power + 0.02) | lighter_than_water)).size:
        return ""
    return (
        f"falls to {power[wrong[0]]:g} at {hu[wrong[0]]:g} HU, where it should rise. Is a minus "
        "sign or a decimal point lost?"
    )


def as_tables(overrides: Mapping[str, Material]) -> dict[str, dict[str, float]]:
    return {name: material.model_dump(exclude_none=True) for name, material in overrides.items()}
