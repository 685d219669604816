"""The range shifter in each layer of an RT Ion Plan's beam.

The standard leaves a shifter's setting to the machine: IN or OUT, a water-equivalent thickness in
mm, or a digit for each plate. Where the plan also states the thickness, that counts.
"""

import re
from dataclasses import dataclass

from pydicom import Dataset

from ...physics.beams.shifter import Shifter
from ...physics.machines.base import SAME_SHIFTER_MM, Machine, ShifterEntry
from ...text.messages import InputError, explained, notify
from .values import floats, text


@dataclass
class _Device:
    """One range shifter, as the control points so far have set it."""

    name: str
    is_analog: bool
    setting: str = ""
    wet_mm: float | None = None
    distance_mm: float | None = None

    @property
    def is_out(self) -> bool:
        return bool(re.fullmatch(r"OUT|[0.,]+( ?MM)?", self.setting))

    @property
    def is_whole(self) -> bool:
        return self.setting == "IN" or (self.setting == "1" and not self.is_analog)


class Shifters:
    """Follows one beam's control points, each of which says only what changes."""

    def __init__(self, beam: Dataset, name: str, machine: Machine) -> None:
        #: It learns the shifters that only the plan describes.
        self.machine, self._name = machine, name
        listed = beam.get("RangeShifterSequence") or []
        self._devices = {
            item.RangeShifterNumber: _Device(
                text(item, "RangeShifterID"), text(item, "RangeShifterType") == "ANALOG"
            )
            for item in listed
        }
        if not len(self._devices) == len(listed) == (beam.get("NumberOfRangeShifters") or 0):
            raise InputError(f"{name} does not list all its range shifters.")
        self._snout_mm: float | None = None

    def at(self, point: Dataset) -> Shifter:
        self._snout_mm = _length(point, "SnoutPosition", self._snout_mm)
        for item in point.get("RangeShifterSettingsSequence") or []:
            if not (device := self._devices.get(item.ReferencedRangeShifterNumber)):
                raise InputError(f"{self._name} sets a range shifter that it does not list.")
            setting = text(item, "RangeShifterSetting").upper() or device.setting
            kept_mm = device.wet_mm if setting == device.setting else None
            device.wet_mm = _length(item, "RangeShifterWaterEquivalentThickness", kept_mm)
            device.distance_mm = _length(
                item, "IsocenterToRangeShifterDistance", device.distance_mm
            )
            device.setting = setting
        thicknesses = [(device, self._thickness_mm(device)) for device in self._devices.values()]
        used = [(device, wet_mm) for device, wet_mm in thicknesses if wet_mm]
        if len(used) > 1:
            raise InputError(
                f"{self._name} has several range shifters at once, which cannot be modelled."
            )
        return self._shifter(*used[0]) if used else Shifter()

    def _subject(self, device: _Device) -> str:
        return f"the range shifter {device.name!r} of {self._name}"

    def _thickness_mm(self, device: _Device) -> float:
        known, setting = self.machine.shifter_named(device.name), device.setting
        if device.is_out:
            return 0.0
        if device.wet_mm == 0 and setting and not device.is_analog:
            notify(
                f"The plan sets {self._subject(device)} to {setting!r}, but gives it a thickness "
                "of 0 (RangeShifterWaterEquivalentThickness). It counts as out."
            )
        if device.wet_mm is not None:
            return device.wet_mm
        if not setting:
            raise InputError(f"The plan does not say if {self._subject(device)} is in.")
        if known and device.is_whole:
            return known.wet_mm
        are_plates = re.fullmatch("[01]+", setting) and (setting[0] == "0" or not device.is_analog)
        if are_plates and known and len(known.plates_mm) == len(setting):
            return sum(mm for mm, digit in zip(known.plates_mm, setting, strict=True) if int(digit))
        if not are_plates and (number := re.fullmatch(r"(\d+(?:[.,]\d+)?)(?: ?MM)?", setting)):
            if not device.is_analog:
                notify(
                    f"The setting {setting!r} of {self._subject(device)} is taken as mm of water."
                )
            return float(number[1].replace(",", "."))
        remedy = "Export the plan with its RangeShifterWaterEquivalentThickness."
        if device.is_whole or are_plates:
            key = (
                "wet_mm" if device.is_whole else f"plates_mm, one for each of {len(setting)} digits"
            )
            remedy = f"Add it to the machine's range_shifters, with {key}."
        raise InputError(
            f"Neither the plan nor the machine gives the thickness of {self._subject(device)} at "
            f"the setting {setting!r:.40}. {remedy}"
        )

    def _shifter(self, device: _Device, wet_mm: float) -> Shifter:
        name, known = device.name, self.machine.shifter_named(device.name)
        with explained(f"In the plan, {self._subject(device)}"):
            entry = ShifterEntry(name=name, wet_mm=wet_mm, distance_mm=self._distance_mm(device))
        if known and device.is_whole and abs(known.wet_mm - wet_mm) > SAME_SHIFTER_MM:
            notify(
                f"The range shifter {name!r} has {wet_mm:g} mm in the plan, which is used, and "
                f"{known.wet_mm:g} mm in the machine."
            )
        if name and not known and device.is_whole and not device.is_analog:
            self.machine = self.machine.with_shifter(entry.model_copy(update={"distance_mm": None}))
        return Shifter(wet_mm, entry.distance_mm or 0)

    def _distance_mm(self, device: _Device) -> float:
        if (stated_mm := device.distance_mm or 0) > 0:
            return stated_mm
        known = self.machine.shifter_named(device.name)
        fixed_mm = known.distance_mm if known else None
        if not (distance_mm := fixed_mm or self._snout_mm or 0) > 0:
            raise InputError(
                f"Neither the plan nor the machine gives the distance_mm of {self._subject(device)}"
                f"{f': {stated_mm:g} mm lies beyond the isocentre' * bool(stated_mm)}. Add it to "
                "the machine's range_shifters."
            )
        if stated_mm or not fixed_mm:
            notify(
                f"The plan gives {f'{stated_mm:g} mm' if stated_mm else 'nothing'} as the "
                f"IsocenterToRangeShifterDistance of {self._subject(device)}. The "
                f"{'machine' if fixed_mm else 'snout'}'s {distance_mm:g} mm is used."
            )
        return distance_mm


def _length(dataset: Dataset, keyword: str, earlier_mm: float | None) -> float | None:
    values = floats(dataset, keyword)
    return round(float(values[0]), 3) if len(values) else earlier_mm
