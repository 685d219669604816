"""A beam model: what the nozzle gives at each energy, as Monte Carlo programs take it."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Floats
from ...text.messages import InputError

#: The toolkit's depth doses can be carried this far beyond their own energies.
ENERGIES_MEV = (20.0, 260.0)
_PER_MU = (1e4, 1e12)

#: The sigma and the divergence of a spot's main Gaussian, and the most of a second one's.
_SIGMA_MM = (1.0, 30.0)
_DIVERGENCE_RAD = (0.0, 0.05)
_SECOND_TIMES = 10

#: As shares of the nominal energy.
_MEAN = (0.9, 1.1)
_SPREAD = (0.0, 0.05)


class BeamModel(NamedTuple):
    """Each array leads with the axis of the energies, which rise."""

    energies_mev: Floats
    #: The mean and the standard deviation of the real energy.
    means_mev: Floats
    spreads_mev: Floats
    protons_per_mu: Floats
    #: (energies, Gaussians): the share of the protons in each. The main one is first.
    shares: Floats
    #: (energies, Gaussians, 2, 3): along x and y, the sigma in mm, the divergence in rad, and the
    #: correlation of position and angle.
    optics: Floats

    def at(self, energy_mev: float) -> "BeamModel":
        """Return one energy's values, interpolated."""
        place = np.interp(energy_mev, self.energies_mev, np.arange(len(self.energies_mev)))
        below = min(int(place), len(self.energies_mev) - 2)
        return BeamModel(*(a[below] + (place - below) * (a[below + 1] - a[below]) for a in self))

    def checked(self, name: str) -> "BeamModel":
        """Return the model by rising energy, or refuse values that no proton beam has."""
        model = BeamModel(*(column[np.argsort(self.energies_mev)] for column in self))
        energies = model.energies_mev
        if len(energies) < 2:
            raise InputError(f"{name} needs a row for each of at least two energies.")
        if len(repeated := energies[1:][np.diff(energies) == 0]):
            raise InputError(f"{name} has two rows for {repeated[0]:g} MeV.")

        def require(what: str, values: Floats, limits: tuple[float, float], hint: str) -> None:
            wrong = np.argwhere(~((limits[0] <= values) & (values <= limits[1])))
            if len(wrong):
                raise InputError(
                    f"{name}, row of {energies[wrong[0, 0]]:g} MeV: {what} is "
                    f"{values[tuple(wrong[0])]:g}, outside {limits[0]:g} to {limits[1]:g}. {hint}"
                )

        require("the energy", energies, ENERGIES_MEV, "Is it in MeV?")
        require("the real over the nominal energy", model.means_mev / energies, _MEAN, _ORDER)
        require(
            "the spread over the energy", model.spreads_mev / energies, _SPREAD, "Is it in MeV?"
        )
        require("the protons per MU", model.protons_per_mu, _PER_MU, "Is it in millions?")
        require("a Gaussian's share", model.shares, (0, 1), "Is it in percent?")
        require("the sum of the shares", model.shares.sum(axis=1), (0.99, 1.01), _ORDER)
        sigmas, divergences, correlations = np.moveaxis(model.optics, 3, 0)
        require("the spot's sigma", sigmas[:, 0], _SIGMA_MM, "Is it in mm?")
        require("the divergence", divergences[:, 0], _DIVERGENCE_RAD, "Is it in rad?")
        require("a second sigma", sigmas, (0, _SECOND_TIMES * _SIGMA_MM[1]), "Is it in mm?")
        most = _SECOND_TIMES * _DIVERGENCE_RAD[1]
        require("a second divergence", divergences, (0, most), "Is it in rad?")
        require("the correlation", correlations, (-1, 1), "Is it a covariance?")
        if len(falls := energies[1:][np.diff(model.means_mev) <= 0]):
            raise InputError(f"{name}: the real energy does not rise at {falls[0]:g} MeV.")
        return model


_ORDER = "Are the columns in their order?"
