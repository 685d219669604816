"""The pencil beam, put right by the Monte Carlo of one plan.

For that plan it is the Monte Carlo's dose. For plans near it, such as an optimiser's next steps,
the pencil beam supplies the change.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ...model.sampling import Sample
from ...model.scenarios import ZERO, Scenario, Vector
from ...runtime.arrays import Floats, Indices, Mask
from ...runtime.progress import Progress, quiet
from ..courses import Course, CourseDoses, CourseSource
from ..operator import DoseOperator, DoseRequest, DoseSource
from ..probe import Probe
from .estimates import Differences, Simulated


@dataclass(frozen=True, eq=False)
class CorrectedProbe(Probe):
    pencil_beam: Probe
    differences: Differences
    #: The one scenario that is known beam by beam.
    first: Scenario

    def __post_init__(self) -> None:
        vars(self)["n_points"] = self.pencil_beam.n_points

    @classmethod
    def of(
        cls, simulated: Simulated, probe: Probe, points_mm: Floats, scenarios: Sequence[Scenario]
    ) -> "CorrectedProbe":
        return cls(probe, Differences(simulated, probe, points_mm, scenarios), scenarios[0])

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario]
    ) -> Iterator[tuple[int, Scenario, Floats]]:
        for plan, scenario, dose in self.pencil_beam.doses(weights, scenarios):
            yield plan, scenario, self.differences.added_to(dose, weights[plan], scenario)

    def beam_doses(self, weights: Floats, scenario: Scenario) -> Floats:
        assert scenario == self.first
        scales = self.differences.scale(weights)
        doses = np.multiply.outer(scales, self.differences.by_beam, dtype=np.float32)
        return np.maximum(doses + self.pencil_beam.beam_doses(weights, scenario), 0)

    def variance(self, weights: Floats, scenario: Scenario) -> Floats:
        return self.differences.variance(weights, scenario)


@dataclass(frozen=True, eq=False)
class CorrectedCourses:
    """Gives each course the difference that its systematic errors have."""

    pencil_beam: CourseDoses
    differences: Differences
    weights: Floats

    def __call__(self, courses: Sequence[Course]) -> Iterator[Floats]:
        for (systematic, _), doses in zip(courses, self.pencil_beam(courses), strict=True):
            pairs = zip(doses, self.weights, strict=True)
            yield np.array([self.differences.added_to(*pair, systematic) for pair in pairs])


@dataclass(frozen=True, eq=False)
class CorrectedOperator(DoseOperator):
    """Scales a dose that is too high, and adds to one that is too low, so none turns negative."""

    pencil_beam: DoseOperator
    factors: Floats
    #: What each beam adds.
    offsets: Floats

    def __post_init__(self) -> None:
        vars(self).update(
            {n: getattr(self.pencil_beam, n) for n in ("n_spots", "n_beams", "n_rows")}
        )

    def rows(self, scenario: Scenario, sample: Sample) -> Indices:
        return self.pencil_beam.rows(scenario, sample)

    def forward(self, weights: Floats) -> Floats:
        return self.pencil_beam.forward(weights) * self.factors + self.offsets

    def adjoint(self, dose_gradient: Floats, squared: bool = False) -> Floats:
        return self.pencil_beam.adjoint(dose_gradient * self.factors ** (1 + squared), squared)

    def narrowed(self, spots: Mask) -> "CorrectedOperator":
        return replace(self, pencil_beam=self.pencil_beam.narrowed(spots))

    def precise(self) -> "CorrectedOperator":
        return replace(self, pencil_beam=self.pencil_beam.precise())


class CorrectedSource(DoseSource):
    def __init__(self, pencil_beam: DoseSource, simulated: Simulated) -> None:
        self.pencil_beam, self.simulated = pencil_beam, simulated
        self.grid, self.beams = pencil_beam.grid, pencil_beam.beams
        self.beam_axes, self.centre_mm = pencil_beam.beam_axes, pencil_beam.centre_mm
        self._known = WeakKeyDictionary[Sample, dict[tuple[Hashable, ...], Differences]]()

    def _with_simulated(self, scenarios: Sequence[Scenario]) -> list[Scenario]:
        return [*scenarios, *self.simulated.for_images_of(scenarios).scenarios]

    def differences(self, points_mm: Floats, scenarios: Sequence[Scenario]) -> Differences:
        probe = self.pencil_beam.probe(points_mm, self.simulated.for_images_of(scenarios).scenarios)
        return Differences(self.simulated, probe, points_mm, scenarios)

    def probe(
        self, points_mm: Floats, scenarios: Sequence[Scenario], inside: Mask | None = None
    ) -> CorrectedProbe:
        probe = self.pencil_beam.probe(points_mm, self._with_simulated(scenarios), inside)
        return CorrectedProbe.of(self.simulated, probe, points_mm, scenarios)

    def courses(
        self, points_mm: Floats, systematic: Sequence[Scenario], inside: Mask
    ) -> CourseSource:
        pencil_beam = self.pencil_beam.courses(points_mm, systematic, inside)
        differences = self.differences(points_mm, systematic)
        return lambda weights: CorrectedCourses(pencil_beam(weights), differences, weights)

    def let_probes(
        self, points_mm: Floats, scenarios: Sequence[Scenario]
    ) -> tuple[CorrectedProbe, CorrectedProbe]:
        dose, product = self.pencil_beam.let_probes(points_mm, self._with_simulated(scenarios))
        return (
            CorrectedProbe.of(self.simulated, dose, points_mm, scenarios),
            CorrectedProbe.of(self.simulated.times_let(), product, points_mm, scenarios),
        )

    def operator(self, request: DoseRequest, progress: Progress = quiet) -> DoseOperator:
        operator = self.pencil_beam.operator(request, progress)
        return self._corrected(operator, request, CorrectedSource.differences)

    def let_operator(self, request: DoseRequest) -> DoseOperator:
        operator = self.pencil_beam.let_operator(request)
        return self._corrected(operator, request, CorrectedSource._let_differences)

    def _let_differences(self, points_mm: Floats, scenarios: Sequence[Scenario]) -> Differences:
        _, probe = self.pencil_beam.let_probes(
            points_mm, self.simulated.for_images_of(scenarios).scenarios
        )
        return Differences(self.simulated.times_let(), probe, points_mm, scenarios)

    def _corrected(
        self, operator: DoseOperator, request: DoseRequest, find: Callable[..., Differences]
    ) -> DoseOperator:
        doses, gaps = operator.forward(self.simulated.weights), np.zeros(operator.n_rows)
        for sample in dict.fromkeys(sample for samples in request.values() for sample in samples):
            scenarios = tuple(s for s, samples in request.items() if sample in samples)
            if (key := (find, scenarios)) not in (known := self._known.setdefault(sample, {})):
                points_mm = sample.cells * self.grid.spacing_mm + self.grid.origin_mm
                known[key] = find(self, points_mm, scenarios)
            for scenario in scenarios:
                gaps[operator.rows(scenario, sample)] = known[key].in_scenario(scenario)
        # Points without dose may share a row, which must stay empty.
        total = doses.sum(axis=0)
        shares = np.divide(gaps, total, out=np.zeros_like(gaps), where=total > 0)
        return CorrectedOperator(operator, 1 + shares.clip(-1, 0), doses * shares.clip(min=0))

    def doses(
        self, weights: Floats, scenarios: Sequence[Scenario], voxels: Indices | None = None
    ) -> Iterator[Floats]:
        raise TypeError("The Monte Carlo's doses are read through a probe.")

    def matrix(self, scenario: Scenario) -> sparse.csc_array:
        raise TypeError("The Monte Carlo has no influence matrix.")

    def depths(self, beam: int, rotation_deg: Vector = ZERO) -> Floats:
        return self.pencil_beam.depths(beam, rotation_deg)
