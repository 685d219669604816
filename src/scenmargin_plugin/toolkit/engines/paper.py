"""The paper's two dose models, for phantoms of one slice."""

from typing import ClassVar

from pyRadPlan import SteeringInformation

from ...dose.engine import DoseEngine
from ...dose.paper.engine import PaperEngine
from ...physics.machines.base import GENERIC, Machine
from ...text.messages import InputError
from .base import ScenarioEngine


class SliceEngine(ScenarioEngine):
    """Calculates on the CT's own grid, as if it were water."""

    possible_radiation_modes: ClassVar[list[str]] = ["protons"]
    #: The axes that its beams may travel along.
    beam_axes: ClassVar[tuple[int, ...]]

    #: It changes nothing, since all is water.
    ignore_outside_densities: bool = False

    def inner(self, machine: Machine, stf: SteeringInformation | None = None) -> DoseEngine:
        if machine.label != GENERIC:
            raise InputError(f"The dose engine {self.short_name!r} is its own machine; set none.")
        return PaperEngine(**self._common(machine), name=self.short_name, beam_axes=self.beam_axes)


class GaussianSpotEngine(SliceEngine):
    """The paper's orthogonal beam: a Gaussian of sigma 3 mm around each spot."""

    short_name = "gaussian_spots"
    name = "Gaussian spots across one slice (scenmargin)"
    beam_axes = (2,)


class BortfeldEngine(SliceEngine):
    """The paper's coplanar beams: Bortfeld's depth dose, times a Gaussian of sigma 3 mm."""

    short_name = "bortfeld"
    name = "Bortfeld depth dose within one slice (scenmargin)"
    beam_axes = (0, 1)
