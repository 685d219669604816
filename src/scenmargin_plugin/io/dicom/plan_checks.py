"""What an RT Ion Plan may hold that the dose engine does not model."""

import numpy as np
from pydicom import Dataset

from ...text.messages import InputError, notify
from .values import floats, number, numbers, text

#: What each is called, the attribute that counts it, and the sequence that lists it.
_DEVICES = (
    ("an aperture or block", "NumberOfBlocks", "IonBlockSequence"),
    ("a compensator", "NumberOfCompensators", "IonRangeCompensatorSequence"),
    ("a wedge", "NumberOfWedges", "IonWedgeSequence"),
    ("a bolus", "NumberOfBoli", "ReferencedBolusSequence"),
    ("a range modulator or ripple filter", "NumberOfRangeModulators", "RangeModulatorSequence"),
    ("jaws or a multileaf collimator", None, "IonBeamLimitingDeviceSequence"),
    ("an applicator", None, "ApplicatorSequence"),
)

_TILTS = {
    "GantryPitchAngle": "a gantry pitch",
    "TableTopPitchAngle": "a table pitch",
    "TableTopRollAngle": "a table roll",
    "HeadFixationAngle": "a tilted head fixation",
}
_FIXED = {
    "GantryAngle": "a gantry that turns",
    "PatientSupportAngle": "a couch that turns",
    "IsocenterPosition": "an isocentre that moves",
}

#: Each has a water-equivalent thickness in the beam, even with no device on it.
_TRAYS = [f"Total{kind}TrayWaterEquivalentThickness" for kind in ("Block", "Compensator", "Wedge")]

#: What stands near the patient, and the attribute that names each.
_AIDS = {
    "FixationDeviceSequence": "FixationDeviceType",
    "ShieldingDeviceSequence": "ShieldingDeviceType",
    "GeneralAccessorySequence": "GeneralAccessoryID",
}

_SAME = 0.01


def check_beam(item: Dataset, name: str) -> None:
    if found := _unmodelled(item):
        raise InputError(f"{name} has {' and '.join(found)}, which cannot be modelled.")
    if len(item.IonControlPointSequence) != item.NumberOfControlPoints:
        raise InputError(f"{name} lacks some of its control points. Export the plan again.")


def _unmodelled(item: Dataset) -> list[str]:
    found = [
        what for what, count, listed in _DEVICES if (count and item.get(count)) or item.get(listed)
    ]
    if (mode := text(item, "ScanMode")) not in ("MODULATED", "MODULATED_SPEC"):
        found.append(f"the scan mode {mode or 'NONE'} in place of scanned spots")
    if (kind := text(item, "ModulatedScanModeType")) in ("LINEAR", "MIXED"):
        found.append(f"{kind.lower()} scanning")
    spreaders = item.get("LateralSpreadingDeviceSequence") or []
    if any(text(device, "LateralSpreadingDeviceType") == "SCATTERER" for device in spreaders):
        found.append("a scatterer")
    if text(item, "PatientSupportType") == "CHAIR":
        found.append("a chair")
    points = item.IonControlPointSequence
    found += [f"a tray ({keyword})" for keyword in _TRAYS if floats(item, keyword).any()]
    if any(
        floats(device, "LateralSpreadingDeviceWaterEquivalentThickness").any()
        and text(device, "LateralSpreadingDeviceSetting").upper() != "OUT"
        for point in points
        for device in point.get("LateralSpreadingDeviceSettingsSequence") or []
    ):
        found.append("a lateral spreading device that has a thickness")
    for keyword, what in _TILTS.items():
        angles = np.concatenate([floats(point, keyword) for point in points])
        if (np.abs((angles + 180) % 360 - 180) > _SAME).any():
            found.append(what)
    for keyword, what in _FIXED.items():
        values = [stated for point in points if len(stated := numbers(point, keyword))]
        if values and np.ptp(values, axis=0).max() > _SAME:
            found.append(what)
    return found


def mention_unmodelled(plan: Dataset, beams: list[Dataset], identity: Dataset | None) -> None:
    """Name what may bear on the dose, where the plan says too little to be sure that it does."""
    setups = list(plan.get("PatientSetupSequence") or [])
    for sequence, keyword in _AIDS.items():
        aids = {text(aid, keyword) for it in (*setups, *beams) for aid in it.get(sequence) or []}
        if aids:
            notify(
                f"The plan lists {', '.join(map(repr, sorted(aids))):.100} in its {sequence}. "
                "They count only as far as the case has structures for them."
            )
    for position in filter(None, (text(setup, "PatientAdditionalPosition") for setup in setups)):
        notify(f"The plan's PatientAdditionalPosition, {position!r:.60}, is taken to be the CT's.")
    points = [point for beam in beams for point in beam.IonControlPointSequence]
    if angles := {number(point, "BeamLimitingDeviceAngle", 0) % 360 for point in points} - {0}:
        notify(
            f"The plan has a BeamLimitingDeviceAngle of {max(angles):g}°. As the standard says, "
            "its spots do not turn with that."
        )
    if any(number(g, "NumberOfBrachyApplicationSetups", 0) for g in plan.FractionGroupSequence):
        notify("The plan's brachytherapy (NumberOfBrachyApplicationSetups) is left out.")
    sets = [
        s.get("ReferencedSOPInstanceUID") for s in plan.get("ReferencedStructureSetSequence", [])
    ]
    if identity and sets and identity.ReferencedSOPInstanceUID not in sets:
        notify(
            "The plan was made on another structure set than the case's, whose outer contour and "
            "density overrides may differ (ReferencedStructureSetSequence)."
        )
