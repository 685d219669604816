"""A plan's beams as tables, and the patient that they enter."""

from collections.abc import Callable, Sequence
from typing import Any

from ...model.scenarios import Scenario
from ...physics.beams.frame import Frame, beam_layout
from ...physics.beams.patient import Patient
from ...physics.beams.pencil import IonField
from ...physics.beams.photons import PhotonField
from ...runtime.arrays import Floats
from ...runtime.memory import require_memory
from ...runtime.parallel import N_THREADS, map_threads, single_threaded_blas
from .coordinates import BeamCoordinates
from .kernel import Kernel


class Tables:
    def __init__(
        self,
        patients: Sequence[Patient],
        fields: Sequence[IonField] | Sequence[PhotonField],
        kernel_of: Callable[[Any, float], Kernel],
    ) -> None:
        """There is a patient for each image. They all share the tables of the first.

        `kernel_of` takes a field, and the standard deviation of the random errors.
        """
        self.patients, self.patient = patients, patients[0]
        self.fields, self._kernel_of = fields, kernel_of
        self.layout = self.beams, _, self.centre_mm = beam_layout(
            [len(field.spots_mm) for field in fields], [field.frame for field in fields]
        )
        self._kernels: dict[float, list[Kernel]] = {}
        self._let_kernels: dict[float, list[Kernel]] = {}

    def kernels(self, random_mm: float = 0.0) -> list[Kernel]:
        """Return each beam's kernel, blurred by random errors."""
        if random_mm not in self._kernels:
            with single_threaded_blas():
                made = map_threads(lambda field: self._kernel_of(field, random_mm), self.fields)
            needed = N_THREADS * sum(kernel.n_bytes for kernel in made)
            require_memory(needed, "The beams' dose tables", "Use fewer beams.")
            self._kernels[random_mm] = made
        return self._kernels[random_mm]

    def let_kernels(self, random_mm: float) -> list[Kernel]:
        """Return those of dose times LET."""
        if random_mm not in self._let_kernels:
            with single_threaded_blas():
                made = map_threads(lambda kernel: kernel.times_let(), self.kernels(random_mm))
            self._let_kernels[random_mm] = made
        return self._let_kernels[random_mm]

    def on_image(self, image: int) -> "Tables":
        return Tables([self.patients[image]], self.fields, self._kernel_of)

    def of_beam(self, beam: int) -> "Tables":
        return Tables(self.patients, self.fields[beam : beam + 1], self._kernel_of)

    def frames(self, turn: Floats) -> list[Frame]:
        """Return the beams' frames as a turned patient sees them."""
        return [field.frame.turned(turn, self.centre_mm) for field in self.fields]

    def coordinates(
        self, points_mm: Floats, scenarios: Sequence[Scenario]
    ) -> list[BeamCoordinates]:
        """Return what each beam sees of some points, in scenarios that share a view."""
        frames, kernels = self.frames(scenarios[0].turn), self.kernels(scenarios[0].random_mm)
        patient = self.patients[scenarios[0].image]
        with single_threaded_blas():
            return map_threads(
                lambda n: BeamCoordinates.of(
                    patient, frames[n], kernels[n].axes, points_mm, scenarios
                ),
                range(len(frames)),
            )
