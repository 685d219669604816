"""From CT numbers, a calibration table and overrides to what the beams pass through."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.case import Case
from ..model.materials import DENSEST
from ..runtime.arrays import Floats
from ..text.messages import InputError
from .beams.patient import Patient

#: The toolkit's table of CT number and relative stopping power, which is matRad's.
USUAL_CALIBRATION = np.column_stack(
    (
        (-1024.0, -999.0, -90.0, -45.0, 0.0, 100.0, 350.0, 3000.0),
        (0.001, 0.001, 0.95, 0.99, 1.0, 1.095, 1.199, 2.505),
    )
)
#: The table for an image that holds stopping powers in place of CT numbers.
UNCHANGED = np.array([[0, 0], [DENSEST, DENSEST]])


@dataclass(frozen=True, eq=False)
class Densities:
    #: Rows of CT number and relative stopping power, by rising CT number.
    calibration: Floats
    #: True if what lies outside all structures stops the beams.
    counts_outside: bool
    #: True for photons, which see a material's electron density.
    for_photons: bool = False

    @property
    def are_given(self) -> bool:
        """True if the image holds stopping powers."""
        return np.array_equal(self.calibration, UNCHANGED)

    def overrides(self, case: Case) -> dict[str, float]:
        """Return the value of each of a case's overrides, relative to water."""
        return {
            name: material.relative(self.calibration, self.for_photons)
            for name, material in case.density_overrides.items()
        }

    def patient(self, case: Case) -> Patient:
        hu, values = case.hu, self.overrides(case)
        if self.are_given and not 0 <= hu.min() <= hu.max() <= DENSEST:
            raise InputError(
                "With use_given_eq_density_cube, the CT must hold stopping powers, but it runs "
                f"from {hu.min():g} to {hu.max():g}. For CT numbers, leave that setting out."
            )
        if lost := values.keys() - case.structures.keys():
            raise InputError(
                f"The CT has a density override for {min(lost)!r}, but no structure has that name. "
                "Keep the structure, or load the case with density_overrides that switch it off."
            )
        overrides = [
            (region, values[name]) for name, region in case.regions.items() if name in values
        ]
        # The smaller structure wins, as an implant does over the body around it.
        overrides.sort(key=lambda override: -override[0].count)
        patient = Patient.of(hu, case.inside, self.calibration, not self.counts_outside)
        return replace(patient, overrides=overrides)
