"""A structure's physical properties, which override the CT."""

from collections.abc import Iterable

from pydicom import Dataset

from ...model.materials import Material
from ...text.messages import notify
from .datasets import decimal, item
from .values import numbers, text

_FIELDS = {
    "REL_STOP_RATIO": "stopping_power",
    "REL_ELEC_DENSITY": "electron_density",
    "REL_MASS_DENSITY": "mass_density",
    "MEAN_EXCI_ENERGY": "excitation_ev",
}


def read_material(name: str, observations: Iterable[Dataset]) -> Material | None:
    properties = [
        p for seen in observations for p in seen.get("ROIPhysicalPropertiesSequence") or []
    ]
    if not properties:
        return None
    try:
        given = {
            field: float(value)
            for entry in properties
            if (field := _FIELDS.get(text(entry, "ROIPhysicalProperty").upper()))
            for value in numbers(entry, "ROIPhysicalPropertyValue")
        }
        # Beside other values, a 0 only says that the exporter did not know this one.
        return Material(**({field: value for field, value in given.items() if value} or given))
    except ValueError:
        notify(
            f"The physical properties of {name!r} give no density that can be used, so it has the "
            "CT's. Set density_overrides if it should not."
        )
        return None


def properties_of(material: Material) -> list[Dataset]:
    return [
        item(ROIPhysicalProperty=key, ROIPhysicalPropertyValue=decimal(value))
        for key, field in _FIELDS.items()
        if (value := getattr(material, field)) is not None
    ]
