"""Reading an RT Ion Plan of scanned beams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTIonPlanStorage

from ...model.case import Case
from ...physics.beams.directions import from_room
from ...physics.beams.scattering import PARTICLES
from ...physics.machines.base import GENERIC, PARTICLES_PER_WEIGHT, Machine
from ...physics.spots.spots import MAX_BEAMS, MAX_SPOTS, Beam, Spots, Tuning, spot_array
from ...runtime.arrays import Floats
from ...text.messages import InputError, notify
from ...toolkit.machines.stock import built_in
from .plan_checks import check_beam, mention_unmodelled
from .plan_foci import StatedLayer, foci_of
from .plan_shifters import Shifters
from .single import opened
from .values import floats, number, numbers, text

MAX_LAYERS = 2_000

#: Spots lie within this distance of a beam's axis.
_FURTHEST_MM = 500.0


@dataclass(frozen=True)
class ImportedPlan:
    #: Their machine has the plan's range shifters among its own.
    spots: Spots
    #: In millions of particles, for the whole course.
    weights: Floats
    fractions: int
    uid: str
    label: str
    #: What the file calls each beam.
    beam_numbers: list[int]
    #: The dose that it prescribes to a target, if it names just one.
    prescription_gy: float | None


def read_plan(
    path: Path, case: Case, machine: Machine | None, focus: int | None = None
) -> ImportedPlan:
    """`focus` is the setting, for beams that name none."""
    with opened(path, RTIonPlanStorage, case.identity) as dataset:
        group = _fraction_group(dataset, path)
        fractions = int(group.NumberOfFractionsPlanned)
        items = list(_treatment_beams(dataset, group))
        if not 0 < len(items) <= MAX_BEAMS:
            raise InputError(f"{path} has {len(items)} treatment beams; 1 to {MAX_BEAMS} are read.")
        for item, _ in items:
            check_beam(item, _name(item))
        mention_unmodelled(dataset, [item for item, _ in items], case.identity)
        machine = _checked_machine([item for item, _ in items], machine, path)
        beams, weights = [], list[Floats]()
        for item, meterset in items:
            shifters = Shifters(item, _name(item), machine)
            spots, amounts = _spots(item, meterset, machine, shifters, machine.focus_index(focus))
            if sum(map(len, weights)) + len(amounts) > MAX_SPOTS:
                raise InputError(f"{path} has more than the limit of {MAX_SPOTS:,} spots.")
            beams.append(replace(_beam(item, dataset, case, machine), spots=spots))
            weights.append(fractions * amounts)
            machine = shifters.machine
        doses = {
            number(reference, "TargetPrescriptionDose", 0)
            for reference in dataset.get("DoseReferenceSequence") or []
            if text(reference, "DoseReferenceType") == "TARGET"
        } - {0}
        return ImportedPlan(
            Spots(machine, tuple(beams)),
            np.concatenate(weights),
            fractions,
            str(dataset.SOPInstanceUID),
            text(dataset, "RTPlanLabel"),
            [int(item.BeamNumber) for item, _ in items],
            doses.pop() if len(doses) == 1 else None,
        )


def _name(item: Dataset) -> str:
    name = text(item, "BeamName")
    return f"Beam {item.BeamNumber}" + (f" ({name!r})" if name else "")


def _fraction_group(dataset: Dataset, path: Path) -> Dataset:
    if text(dataset, "RTPlanGeometry") != "PATIENT":
        raise InputError(f"{path} is not planned on a patient's images (RTPlanGeometry).")
    groups = dataset.FractionGroupSequence
    if len(groups) != 1:
        raise InputError(f"{path} has {len(groups)} fraction groups. Export a plan for each.")
    if not number(groups[0], "NumberOfFractionsPlanned", 0) >= 1:
        raise InputError(f"{path} does not give its number of fractions.")
    return groups[0]


def _treatment_beams(dataset: Dataset, group: Dataset) -> Iterator[tuple[Dataset, float]]:
    """Yield each beam that gives dose, with its meterset in one fraction."""
    used = {reference.ReferencedBeamNumber: reference for reference in group.ReferencedBeamSequence}
    items = {item.BeamNumber: item for item in dataset.IonBeamSequence}
    if lost := used.keys() - items.keys():
        raise InputError(f"The plan's fractions have a beam {min(lost)}, which the file lacks.")
    if len(items) < len(dataset.IonBeamSequence):
        raise InputError("Two beams of the plan have the same number.")
    for key, item in items.items():
        kind = text(item, "TreatmentDeliveryType") or "TREATMENT"
        if kind == "CONTINUATION":
            raise InputError(f"{_name(item)} continues an interrupted beam, which is not modelled.")
        if kind != "TREATMENT" or key not in used:
            why = "in no fraction" if kind == "TREATMENT" else f"of the type {kind}"
            notify(f"{_name(item)} is {why}, and is skipped.")
        elif not 0 <= (meterset := number(used[key], "BeamMeterset", -1)) < np.inf:
            raise InputError(f"{_name(item)} has no meterset. Export the plan with its dose.")
        elif not meterset:
            notify(f"{_name(item)} has a meterset of 0, and is skipped.")
        else:
            yield item, meterset


def _radiation(item: Dataset) -> str:
    kind = text(item, "RadiationType")
    ion = item.get("RadiationMassNumber"), item.get("RadiationAtomicNumber")
    for name, particle in PARTICLES.items():
        if particle == {"PROTON": (1, 1), "ION": ion}.get(kind):
            return name
    raise InputError(f"{_name(item)} has a radiation that is not modelled: {kind} {ion}.")


def _checked_machine(items: list[Dataset], machine: Machine | None, path: Path) -> Machine:
    radiations = sorted({_radiation(item) for item in items})
    names = sorted({text(item, "TreatmentMachineName") for item in items})
    if machine is None and names != [GENERIC]:
        raise InputError(f"{path} is for the machine {names[0]!r}. Give its data with --machine.")
    machine = machine or built_in(radiations[0])
    if radiations != [machine.radiation]:
        raise InputError(
            f"{path} has {' and '.join(radiations)}, but the machine {machine.name!r} has "
            f"{machine.radiation}."
        )
    if len(names) > 1:
        notify(f"The plan's machines {', '.join(names)} are all taken to be {machine.name!r}.")
    for stated_mm in {tuple(floats(item, "VirtualSourceAxisDistances").tolist()) for item in items}:
        if len(stated_mm) == 2 and not np.allclose(stated_mm, machine.sources_mm, rtol=0.02):
            notify(
                f"The plan has its sources at {stated_mm[0]:g} and {stated_mm[1]:g} mm, and the "
                f"machine at {machine.sources_mm[0]:g} and {machine.sources_mm[1]:g}, which is "
                "used. Is it the plan's machine?"
            )
    return machine


def _beam(item: Dataset, dataset: Dataset, case: Case, machine: Machine) -> Beam:
    """Return the beam without its spots."""
    first, position = item.IonControlPointSequence[0], case.position
    for setup in dataset.get("PatientSetupSequence") or []:
        if item.get("ReferencedPatientSetupNumber") in (None, setup.get("PatientSetupNumber")):
            position = text(setup, "PatientPosition") or position
    if position != case.position:
        notify(
            f"The plan treats in the position {position}, and the CT is {case.position}. "
            "Angles are shown as they would be for the CT's."
        )
    angles = [number(first, key, np.nan) for key in ("GantryAngle", "PatientSupportAngle")]
    iso_mm, grid = numbers(first, "IsocenterPosition"), case.grid
    if len(iso_mm) != 3 or not np.isfinite([*angles, *iso_mm]).all():
        raise InputError(f"{_name(item)} lacks its gantry angle, couch angle or isocentre.")
    cell = grid.steps(iso_mm - grid.origin_mm)
    if case.identity is None and not ((cell > -1) & (cell < grid.size)).all():
        raise InputError(f"The isocentre of {_name(item)} lies outside the CT. Is it this case's?")
    return Beam(*from_room(position, *angles), iso_mm, machine.sources_mm)


def _spots(
    item: Dataset, meterset: float, machine: Machine, shifters: Shifters, usual_focus: int
) -> tuple[np.ndarray, Floats]:
    """Return the distinct spots, and their weights in one fraction.

    A layer's metersets are those of all its paintings together, and spots that are visited again
    add up. So repainting changes nothing.
    """
    unit = text(item, "PrimaryDosimeterUnit")
    if unit != "NP" and not (unit == "MU" and machine.knows_mu):
        raise InputError(
            f"{_name(item)} counts in {unit or 'no unit'}, and the machine {machine.name!r} does "
            "not say how many particles that is."
        )
    stated, positions_mm, metersets = zip(*_layers(item, machine, shifters), strict=True)
    foci = foci_of(stated, _name(item), machine, usual_focus)
    tunings = [Tuning(layer[0], layer[1], focus) for layer, focus in zip(stated, foci, strict=True)]
    layers = np.repeat(range(len(tunings)), list(map(len, metersets)))
    spots = spot_array(machine, np.vstack(positions_mm), tunings, layers)
    amounts = np.concatenate(metersets).astype(float)
    total, final = amounts.sum(), number(item, "FinalCumulativeMetersetWeight", np.nan)
    if not (amounts.min() > 0 and np.abs(np.vstack(positions_mm)).max() <= _FURTHEST_MM):
        raise InputError(f"{_name(item)} has a spot of negative weight, or far from its axis.")
    if not abs(total - final) <= 2e-3 * final:
        raise InputError(
            f"The spots of {_name(item)} add up to {total:.6g}, but its final cumulative meterset "
            f"weight is {final:.6g}. Export the plan again."
        )
    distinct, which = np.unique(spots, return_inverse=True)
    particles = (spots["particles_per_mu"] if unit == "MU" else 1) * amounts * meterset / final
    return distinct, np.bincount(which, particles) / PARTICLES_PER_WEIGHT


def _layers(
    item: Dataset, machine: Machine, shifters: Shifters
) -> Iterator[tuple[StatedLayer, Floats, Floats]]:
    """Yield each layer's beam, its spots' positions, and their meterset weights."""
    energy, tune, size_mm, count = np.nan, "", np.zeros(0), 0
    for point in item.IonControlPointSequence:
        energy, shifter = number(point, "NominalBeamEnergy", energy), shifters.at(point)
        tune, stated_mm = text(point, "ScanSpotTuneID") or tune, floats(point, "ScanningSpotSize")
        size_mm = np.resize(stated_mm, 2) if stated_mm.size and stated_mm.min() > 0 else size_mm
        if not (amounts := floats(point, "ScanSpotMetersetWeights")).any():
            continue
        if (count := count + 1) > MAX_LAYERS:
            raise InputError(f"{_name(item)} has more than the limit of {MAX_LAYERS:,} layers.")
        if np.isnan(energy):
            raise InputError(f"{_name(item)} has spots without a NominalBeamEnergy.")
        tuning = StatedLayer(matched := machine.matched(energy), shifter, tune, tuple(size_mm))
        if shifter.wet_mm >= machine.curve(matched).range_mm:
            raise InputError(
                f"{_name(item)} has spots of {energy:g} MeV, which stop in its range shifter of "
                f"{shifter.wet_mm:g} mm."
            )
        places = floats(point, "ScanSpotPositionMap").reshape(len(amounts), 2)
        yield tuning, places[amounts != 0], amounts[amounts != 0]
