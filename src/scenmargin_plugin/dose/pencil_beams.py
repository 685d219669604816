"""The engines for pencil beams: in beam tables, or spot by spot."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..model.case import Case
from ..model.geometry import VoxelGrid
from ..physics.beams.patient import Patient
from ..physics.beams.pencil import IonField
from ..physics.beams.photons import Bixel, PhotonField
from ..physics.beams.shifter import Shifter
from ..physics.beams.tracing import Passage
from ..physics.machines.base import Machine
from ..physics.spots.spots import Beam, Spots
from ..text.messages import InputError, notify
from .direct import DirectSource
from .engine import DoseEngine
from .operator import DoseSource
from .tables.ions import IonKernel
from .tables.kernel import COARSE_TABLES, FINE_TABLES, Fineness, Kernel
from .tables.photons import PhotonKernel
from .tables.source import TableSource
from .tables.tables import Tables

_WIDE_GAP_MM = 120.0


@dataclass(frozen=True, eq=False, kw_only=True)
class TableEngine(DoseEngine):
    """Optimises on coarse beam tables, and judges on fine ones."""

    reads_any_point = True

    def source(self, case: Case, spots: Spots) -> TableSource:
        cases = [case] if self.is_final else case.on_each_image
        patients = list(map(self.densities.patient, cases))
        fields = self.fields(spots, patients[0])
        fine = Tables(patients, fields, self.kernels(FINE_TABLES))
        tables = Tables(
            patients, fields, self.kernels(FINE_TABLES if self.is_final else COARSE_TABLES)
        )
        grid = self.grid_for(case)
        matrices = [
            self.matrices(*each, spots, fields, grid) for each in zip(cases, patients, strict=True)
        ]
        return TableSource(tables, fine, matrices)

    @abstractmethod
    def fields(self, spots: Spots, patient: Patient) -> Sequence[Any]:
        """Return what each beam's table is made of."""

    @abstractmethod
    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        """Return what makes the kernel of a field, for some random error."""

    @abstractmethod
    def matrices(
        self, case: Case, patient: Patient, spots: Spots, fields: Sequence[Any], grid: VoxelGrid
    ) -> DoseSource:
        """Return the source of one image's influence matrices, which tables do without."""


@dataclass(frozen=True, eq=False, kw_only=True)
class IonTables(TableEngine):
    """Hong's pencil beam, Phys. Med. Biol. 41 (1996) 1305."""

    #: The machine, with the lateral model that is to be used.
    machine: Machine
    #: The relative stopping power at which the skin begins.
    skin_density: float
    cutoff_mm: float

    @property
    def gives_let(self) -> bool:
        return True

    def fields(self, spots: Spots, patient: Patient) -> list[IonField]:
        return [self._field(n, beam, patient) for n, beam in enumerate(spots.beams, start=1)]

    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        return partial(IonKernel, fineness=fineness, cutoff_mm=self.cutoff_mm)

    def matrices(
        self, case: Case, patient: Patient, spots: Spots, fields: Sequence[Any], grid: VoxelGrid
    ) -> DoseSource:
        return DirectSource(patient, fields, grid)

    def _field(self, number: int, beam: Beam, patient: Patient) -> IonField:
        machine = self.machine
        passage = Passage.of(patient, beam.frame, beam.rays_mm, self.skin_density)
        for shifter in beam.shifters:
            _check_place(shifter, number, -float(passage.skins_mm.min()))
        layers = [
            (members, machine.pencil(machine.matched(energy), shifter, focus, passage.skin_mm))
            for (energy, shifter, focus), members in beam.layers.items()
        ]
        return IonField(beam.frame, beam.positions_mm, layers, passage)


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectEngine(DoseEngine):
    """The pencil beams of some tables, added up spot by spot."""

    tables: IonTables

    def source(self, case: Case, spots: Spots) -> DirectSource:
        patient = self.densities.patient(case)
        return DirectSource(patient, self.tables.fields(spots, patient), self.grid_for(case))

    def on_tables(self) -> DoseEngine:
        return self.tables


@dataclass(frozen=True, eq=False, kw_only=True)
class PhotonTables(TableEngine):
    """The photon pencil beam of Bortfeld, Schlegel and Rhein."""

    skin_density: float
    #: Takes a beam's energy in MV, its bixels' width and its source-to-skin distance.
    bixel: Callable[[float, float, float], Bixel]
    spot_by_spot: DoseEngine

    def fields(self, spots: Spots, patient: Patient) -> list[PhotonField]:
        return [self._field(n, beam, patient) for n, beam in enumerate(spots.beams, start=1)]

    def kernels(self, fineness: Fineness) -> Callable[[Any, float], Kernel]:
        return partial(PhotonKernel, fineness=fineness)

    def matrices(
        self, case: Case, patient: Patient, spots: Spots, fields: Sequence[Any], grid: VoxelGrid
    ) -> DoseSource:
        return replace(self.spot_by_spot, grid=grid).source(case, spots)

    def _field(self, number: int, beam: Beam, patient: Patient) -> PhotonField:
        energy, *others = np.unique(beam.spots["energy_mev"])
        if others:
            raise InputError(f"Beam {number} has several photon energies; it can have only one.")
        # As in the toolkit, the ray nearest the axis chooses the kernels for all.
        central_mm = beam.rays_mm[[np.hypot(*beam.rays_mm.T).argmin()]]
        skin_mm = Passage.of(patient, beam.frame, central_mm, self.skin_density).skin_mm
        bixel = self.bixel(energy, beam.spacing_mm, beam.sad_mm + skin_mm)
        return PhotonField(beam.frame, beam.positions_mm, bixel)


def _check_place(shifter: Shifter, number: int, skin_mm: float) -> None:
    if shifter.distance_mm < skin_mm - 1:
        raise InputError(
            f"The range shifter of beam {number}, {shifter.distance_mm:g} mm from the isocentre, "
            f"would be inside the patient, whose skin is up to {skin_mm:.0f} mm from it."
        )
    if shifter.distance_mm - skin_mm > _WIDE_GAP_MM:
        notify(
            f"A range shifter is over {_WIDE_GAP_MM:g} mm from the skin. Behind such a gap, the "
            "pencil beam's dose in the first few cm can be about 5 % too high."
        )
