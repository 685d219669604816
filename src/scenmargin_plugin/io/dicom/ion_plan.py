"""Writing an RT Ion Plan of scanned beams."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTStructureSetStorage

from ...model.case import Case
from ...physics.beams.curves import FWHM
from ...physics.beams.scattering import PARTICLES
from ...physics.beams.shifter import Shifter
from ...physics.machines.base import GENERIC, PARTICLES_PER_WEIGHT, Machine
from ...physics.spots.spots import Beam, Spots, Tuning
from ...runtime.arrays import Floats
from ...text.messages import InputError
from .datasets import decimal, decimals, fill, item, new_dataset, reference, short_text

#: Gives a spot's two sigmas in air at the isocentre, for its machine and layer.
SpotSigmas = Callable[[Machine, Tuning], Floats]


def ion_plan_dataset(
    case: Case,
    spots: Spots,
    weights: Floats,
    name: str,
    fractions: int,
    sigmas_mm: SpotSigmas,
    dose_uid: str,
) -> Dataset:
    """Return an unapproved plan of the spots that have weight, with metersets for one fraction."""
    assert case.identity is not None
    if not (np.isfinite(weights).all() and weights.any()):
        raise InputError("The spot weights are not finite, or are all 0; no plan is written.")
    position = case.position
    beams = [
        _beam(number, beam, part / fractions, spots.machine, position, sigmas_mm)
        for number, (beam, part) in enumerate(spots.by_beam(weights), start=1)
        if part.any()
    ]
    dataset = new_dataset(case.identity, RTIonPlanStorage, "RTPLAN", name)
    fill(
        dataset,
        RTPlanLabel=short_text(name, 16),
        RTPlanName=short_text(name, 64),
        RTPlanDescription="For research only. Not for treating patients.",
        RTPlanDate=dataset.InstanceCreationDate,
        RTPlanTime=dataset.InstanceCreationTime,
        PlanIntent="RESEARCH",
        RTPlanGeometry="PATIENT",
        ApprovalStatus="UNAPPROVED",
        ReferencedStructureSetSequence=[
            reference(RTStructureSetStorage, case.identity.ReferencedSOPInstanceUID)
        ],
        ReferencedDoseSequence=[reference(RTDoseStorage, dose_uid)],
        PatientSetupSequence=[
            item(PatientSetupNumber=1, PatientPosition=position, SetupTechnique="ISOCENTRIC")
        ],
        FractionGroupSequence=[
            item(
                FractionGroupNumber=1,
                NumberOfFractionsPlanned=fractions,
                NumberOfBeams=len(beams),
                NumberOfBrachyApplicationSetups=0,
                ReferencedBeamSequence=[
                    item(
                        ReferencedBeamNumber=beam.BeamNumber,
                        BeamMeterset=beam.FinalCumulativeMetersetWeight,
                    )
                    for beam in beams
                ],
            )
        ],
        IonBeamSequence=beams,
    )
    return dataset


def _beam(
    number: int, beam: Beam, weights: Floats, machine: Machine, position: str, sigmas_mm: SpotSigmas
) -> Dataset:
    """The weights are those of one fraction."""
    mu = weights / (beam.spots["particles_per_mu"] / PARTICLES_PER_WEIGHT)
    # A spot that is too heavy is visited several times.
    visits = (weights > 0) * np.ceil(mu / beam.spots["max_mu"]).clip(min=1).astype(int)
    metersets = mu if machine.knows_mu else weights * PARTICLES_PER_WEIGHT
    metersets = (metersets / visits.clip(min=1)).repeat(visits).astype(np.float32)
    beam = replace(beam, spots=beam.spots.repeat(visits))
    thicknesses = sorted({shifter.wet_mm for shifter in beam.shifters})
    points: list[Dataset] = []
    delivered = 0.0
    for tuning in sorted(beam.layers, reverse=True):
        energy, shifter, focus = tuning
        layer = beam.layers[tuning]
        amounts = metersets[layer]
        tune = str(focus + 1) if machine.n_foci > 1 else short_text(machine.name, 16)
        size_mm = (FWHM * sigmas_mm(machine, tuning)).tolist()
        # A layer is two control points: its spots, then the same spots with nothing left to give.
        for given in (amounts, np.zeros_like(amounts)):
            points.append(
                item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=decimal(energy),
                    CumulativeMetersetWeight=decimal(delivered),
                    ScanSpotTuneID=tune,
                    NumberOfScanSpotPositions=len(layer),
                    ScanSpotPositionMap=beam.positions_mm[layer].ravel().tolist(),
                    ScanSpotMetersetWeights=given.tolist(),
                    ScanningSpotSize=size_mm,
                    NumberOfPaintings=1,
                    **_shifter_settings(thicknesses, shifter),
                )
            )
            delivered += float(given.sum(dtype=np.float64))
    fill(points[0], **_geometry(beam, position))
    return item(
        BeamNumber=number,
        BeamName=f"Field {number}",
        BeamType="STATIC",
        **_particle(machine.radiation),
        ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY",
        # A namesake of the generic machine must not be taken for it.
        TreatmentMachineName=short_text(
            machine.label if machine.name == GENERIC else machine.name, 16
        ),
        PrimaryDosimeterUnit="MU" if machine.knows_mu else "NP",
        VirtualSourceAxisDistances=list(machine.sources_mm),
        ReferencedPatientSetupNumber=1,
        TreatmentDeliveryType="TREATMENT",
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        **_shifters(thicknesses, machine),
        NumberOfLateralSpreadingDevices=0,
        NumberOfRangeModulators=0,
        PatientSupportType="TABLE",
        FinalCumulativeMetersetWeight=decimal(delivered),
        NumberOfControlPoints=len(points),
        IonControlPointSequence=points,
    )


def _shifters(thicknesses_mm: list[float], machine: Machine) -> dict[str, Any]:
    items = [
        item(
            RangeShifterNumber=number,
            RangeShifterID=short_text(machine.shifter_name(wet_mm), 16),
            RangeShifterType="BINARY",
        )
        for number, wet_mm in enumerate(thicknesses_mm, start=1)
    ]
    return {"NumberOfRangeShifters": len(items)} | (
        {"RangeShifterSequence": items} if items else {}
    )


def _shifter_settings(thicknesses_mm: list[float], used: Shifter) -> dict[str, Any]:
    items = [
        item(
            ReferencedRangeShifterNumber=number,
            RangeShifterSetting="IN" if wet_mm == used.wet_mm else "OUT",
            IsocenterToRangeShifterDistance=used.distance_mm,
            RangeShifterWaterEquivalentThickness=wet_mm * (wet_mm == used.wet_mm),
        )
        for number, wet_mm in enumerate(thicknesses_mm, start=1)
    ]
    return {"RangeShifterSettingsSequence": items} if items else {}


def _particle(radiation: str) -> dict[str, Any]:
    if radiation == "protons":
        return {"RadiationType": "PROTON"}
    mass, charge = PARTICLES[radiation]
    return {
        "RadiationType": "ION",
        "RadiationMassNumber": mass,
        "RadiationAtomicNumber": charge,
        "RadiationChargeState": charge,
    }


def _geometry(beam: Beam, position: str) -> dict[str, Any]:
    gantry, couch = beam.in_room(position)
    return {
        "GantryAngle": decimal(gantry % 360),
        "GantryRotationDirection": "NONE",
        "GantryPitchAngle": 0.0,
        "GantryPitchRotationDirection": "NONE",
        "BeamLimitingDeviceAngle": "0",
        "BeamLimitingDeviceRotationDirection": "NONE",
        "PatientSupportAngle": decimal(couch % 360),
        "PatientSupportRotationDirection": "NONE",
        "TableTopPitchAngle": 0.0,
        "TableTopPitchRotationDirection": "NONE",
        "TableTopRollAngle": 0.0,
        "TableTopRollRotationDirection": "NONE",
        "TableTopVerticalPosition": None,
        "TableTopLongitudinalPosition": None,
        "TableTopLateralPosition": None,
        "SnoutPosition": None,
        "IsocenterPosition": decimals(beam.iso_mm),
    }
