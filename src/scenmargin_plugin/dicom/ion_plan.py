"""RT Ion Plan, for scanned beams."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTStructureSetStorage
from pyRadPlan import SteeringInformation
from pyRadPlan.stf import Beam

from ..beams.position import convert_angles
from ..core.arrays import Floats
from ..core.messages import InputError
from ..toolkit.case import Case, position_of
from ..toolkit.stf import spot_table
from .datasets import decimal, decimals, fill, item, new_dataset, reference, short_text

#: A spot weight of 1 is this many particles.
PARTICLES = 1e6

#: A beam's and an energy's sigma in air at the isocentre, and the full width of a sigma of 1.
SpotSigma = Callable[[Beam, float], float]
_FWHM = float(np.sqrt(8 * np.log(2)))

#: Mass number and charge.
_IONS = {"helium": (4, 2), "carbon": (12, 6), "oxygen": (16, 8)}


def ion_plan_dataset(
    case: Case,
    stf: SteeringInformation,
    weights: Floats,
    name: str,
    fractions: int,
    sigma_mm: SpotSigma,
    dose_uid: str,
) -> Dataset:
    """Return an unapproved plan of the spots that have weight, with metersets for one fraction."""
    assert case.identity is not None
    if not (np.isfinite(weights).all() and weights.any()):
        raise InputError("The spot weights are not finite, or are all 0; no plan is written.")
    position = position_of(case.ct)
    spots = np.column_stack((spot_table(stf), weights * PARTICLES / fractions))[weights > 0]
    beams = [
        _beam(int(n) + 1, stf.beams[int(n)], spots[spots[:, 0] == n, 1:], position, sigma_mm)
        for n in np.unique(spots[:, 0])
    ]
    dataset = new_dataset(case.identity, RTIonPlanStorage, "RTPLAN", name)
    fill(
        dataset,
        RTPlanLabel=short_text(name, 16),
        RTPlanName=short_text(name, 64),
        RTPlanDescription="For research only. Generic beam data; not for treating patients.",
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


def _beam(number: int, beam: Beam, spots: Floats, position: str, sigma_mm: SpotSigma) -> Dataset:
    """`spots` has rows of (x, y, energy, particles)."""
    points: list[Dataset] = []
    delivered = 0.0
    for energy in np.unique(spots[:, 2])[::-1]:
        layer = spots[spots[:, 2] == energy]
        particles = layer[:, 3].astype(np.float32)
        # A layer is two control points: its spots, then the same spots with nothing left to give.
        for given in (particles, np.zeros_like(particles)):
            points.append(
                item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=decimal(energy),
                    CumulativeMetersetWeight=decimal(delivered),
                    ScanSpotTuneID="Generic",
                    NumberOfScanSpotPositions=len(layer),
                    ScanSpotPositionMap=layer[:, :2].ravel().tolist(),
                    ScanSpotMetersetWeights=given.tolist(),
                    ScanningSpotSize=[_FWHM * sigma_mm(beam, energy)] * 2,
                    NumberOfPaintings=1,
                )
            )
            delivered += float(given.sum(dtype=np.float64))
    fill(points[0], **_geometry(beam, position))
    return item(
        BeamNumber=number,
        BeamName=f"Field {number}",
        BeamType="STATIC",
        **_particle(beam.radiation_mode),
        ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY",
        TreatmentMachineName=short_text(beam.machine, 16),
        PrimaryDosimeterUnit="NP",
        VirtualSourceAxisDistances=[beam.sad, beam.sad],
        ReferencedPatientSetupNumber=1,
        TreatmentDeliveryType="TREATMENT",
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        NumberOfRangeShifters=0,
        NumberOfLateralSpreadingDevices=0,
        NumberOfRangeModulators=0,
        PatientSupportType="TABLE",
        FinalCumulativeMetersetWeight=decimal(delivered),
        NumberOfControlPoints=len(points),
        IonControlPointSequence=points,
    )


def _particle(radiation: str) -> dict[str, Any]:
    if radiation == "protons":
        return {"RadiationType": "PROTON"}
    mass, charge = _IONS[radiation]
    return {
        "RadiationType": "ION",
        "RadiationMassNumber": mass,
        "RadiationAtomicNumber": charge,
        "RadiationChargeState": charge,
    }


def _geometry(beam: Beam, position: str) -> dict[str, Any]:
    gantry, couch = convert_angles(position, beam.gantry_angle, beam.couch_angle)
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
        "IsocenterPosition": decimals(beam.iso_center),
    }
