"""RT Ion Plans and RT Doses as other systems write them."""

import numpy as np
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, generate_uid

from .dicom import _instance, make
from .machines import SOURCES_MM


def ion_beam(number, layers, gantry=0, couch=0, iso=(0, 0, 0), shifter=None, **values):
    """A layer is an energy and rows of (x, y, weight). Only the first point has the geometry."""
    points, total = [], 0.0
    for energy, spots in layers:
        spots = np.array(spots, dtype=float)
        for weights in (spots[:, 2], 0 * spots[:, 2]):
            points.append(
                make(
                    NominalBeamEnergy=energy,
                    CumulativeMetersetWeight=round(total, 4),
                    ScanSpotPositionMap=spots[:, :2].ravel().tolist(),
                    ScanSpotMetersetWeights=weights.tolist(),
                    NumberOfPaintings=3,
                )
            )
            total += weights.sum()
    geometry = make(GantryAngle=gantry, PatientSupportAngle=couch, IsocenterPosition=list(iso))
    points[0].update(geometry)
    if shifter:
        points[0].RangeShifterSettingsSequence = [
            make(**{"ReferencedRangeShifterNumber": 7, "RangeShifterSetting": "IN", **shifter})
        ]
        listed = [make(RangeShifterNumber=7, RangeShifterID="thin")]
        values = {"NumberOfRangeShifters": 1, "RangeShifterSequence": listed, **values}
    usual = {
        "BeamNumber": number,
        "RadiationType": "PROTON",
        "ScanMode": "MODULATED",
        "TreatmentDeliveryType": "TREATMENT",
        "TreatmentMachineName": "G1",
        "PrimaryDosimeterUnit": "MU",
        "VirtualSourceAxisDistances": list(SOURCES_MM),
        "FinalCumulativeMetersetWeight": round(total, 4),
        "NumberOfControlPoints": len(points),
        "IonControlPointSequence": points,
    }
    return make(**usual | values)


def ion_plan(beams, metersets, fractions=5, position="HFS", **values):
    used = [make(ReferencedBeamNumber=n, BeamMeterset=amount) for n, amount in metersets.items()]
    return _instance(
        RTIonPlanStorage,
        "RTPLAN",
        generate_uid(),
        RTPlanLabel="<b>Theirs",
        RTPlanGeometry="PATIENT",
        PatientSetupSequence=[make(PatientSetupNumber=1, PatientPosition=position)],
        FractionGroupSequence=[
            make(NumberOfFractionsPlanned=fractions, ReferencedBeamSequence=used)
        ],
        IonBeamSequence=beams,
        **values,
    )


def rt_dose(cube, grid, plan, beam=None, flipped=False, **values):
    """With `flipped`, the grid is that of a feet-first patient: x and z run backward."""
    signs = np.array([-1, 1, -1] if flipped else [1, 1, 1])
    first = np.add(grid.origin_mm, (signs < 0) * (np.array(grid.size) - 1) * grid.spacing_mm)
    reference = make(ReferencedSOPInstanceUID=plan.SOPInstanceUID)
    if beam:
        beams = [make(ReferencedBeamNumber=beam)]
        reference.ReferencedFractionGroupSequence = [make(ReferencedBeamSequence=beams)]
    scaling = float(f"{cube.max() / 4e9:.6g}")
    usual = {
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "BEAM" if beam else "PLAN",
        "DoseGridScaling": scaling,
        "ReferencedRTPlanSequence": [reference],
        "ImagePositionPatient": first.round(4).tolist(),
        "ImageOrientationPatient": [int(signs[0]), 0, 0, 0, 1, 0],
        "PixelSpacing": list(grid.spacing_mm[1::-1]),
        "GridFrameOffsetVector": (grid.spacing_mm[2] * np.arange(grid.size[2])).tolist(),
        "NumberOfFrames": grid.size[2],
        "Rows": grid.size[1],
        "Columns": grid.size[0],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 32,
        "BitsStored": 32,
        "HighBit": 31,
        "PixelRepresentation": 0,
        "PixelData": (cube[:: signs[2], :, :: signs[0]] / scaling).astype("<u4").tobytes(),
    }
    return _instance(RTDoseStorage, "RTDOSE", generate_uid(), **usual | values)


def saved(dataset, path):
    dataset.save_as(path, enforce_file_format=True)
    return path
