"""An RT structure set as structures, with the materials that override the CT."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from pydicom import Dataset

from ...model.case import Structure, distinct_name
from ...model.materials import Material
from ...text.messages import InputError, notify
from .datasets import decimal, item
from .image import CtVolume
from .masks import UnreadableError, structure_mask
from .scan import frame_of
from .values import numbers, text

#: The interpreted types that say what a structure is to a plan.
_TYPES = {
    **dict.fromkeys(("PTV", "CTV", "GTV", "ITV"), "TARGET"),
    **dict.fromkeys(("ORGAN", "OAR", "AVOIDANCE"), "OAR"),
    **dict.fromkeys(("EXTERNAL", "BODY"), "EXTERNAL"),
}

#: These stand in a beam's way, and often were not there when the patient was scanned.
_DEVICES = ("BOLUS", "SUPPORT", "FIXATION")

#: These are no anatomy, whatever they are called.
_MARKS = ("MARKER", "ISOCENTER", "REGISTRATION")

_TARGET_WORD = r"(?<![a-z])i?[gcpi]tv|(?<![a-z])(target|tumou?r|boost)"
_DERIVED = re.compile(
    rf"(?<![a-z])(ring|shell|minus|without|sub|excl|avoid|not)(?![a-z])|(ring|shell)\d*$|\w\s*[-\u2212\\!]\s*({_TARGET_WORD})"
)
#: A hyphen after a target subtracts, unless a dose level or a side follows.
_LESS_AN_ORGAN = re.compile(
    r"tv\w*\s*-\s*(?!high|low|mid|int|left|right|node|prim|boost|total)[a-z]{3}"
)
_OUTER = re.compile(r"(body|external|skin|outline|patient|outer)([ _](contour|outline))?[ _]?\d*")
_SUPPORT = re.compile(r"couch|table|bolus")
_FIELDS = {
    "REL_STOP_RATIO": "stopping_power",
    "REL_ELEC_DENSITY": "electron_density",
    "REL_MASS_DENSITY": "mass_density",
    "MEAN_EXCI_ENERGY": "excitation_ev",
}


def type_by_name(name: str) -> str:
    """Guess the type of a structure that has none. A subtraction or a ring is never a target."""
    name = name.strip().lower()
    if _DERIVED.search(name) or _LESS_AN_ORGAN.search(name) or _SUPPORT.search(name):
        return "HELPER"
    if re.search(_TARGET_WORD, name):
        return "TARGET"
    return "EXTERNAL" if _OUTER.fullmatch(name) else "OAR"


def read_structures(
    dataset: Dataset, image: CtVolume, frame: str | None
) -> tuple[dict[str, Structure], dict[str, Material]]:
    """Return the structures that can be read in a frame of reference, and their overrides."""
    if "RTROIObservationsSequence" not in dataset:
        if len(dataset.get("ROIContourSequence", [])) < len(dataset.StructureSetROISequence):
            raise InputError("The structure set is truncated: it lacks contours and their types.")
        notify("The structure set gives no types. Is the file complete?")
    drawn, observed = (
        by_number(dataset, keyword)
        for keyword in ("ROIContourSequence", "RTROIObservationsSequence")
    )
    rois = [
        (roi, text(roi, "ROIName") or f"ROI {roi.get('ROINumber')}", observed[roi.get("ROINumber")])
        for roi in dataset.StructureSetROISequence
    ]
    kinds = [_first(seen, "RTROIInterpretedType").upper() for _, _, seen in rois]
    stated = {_TYPES[kind] for kind in kinds if kind in _TYPES}
    structures, overrides, guesses = dict[str, Structure](), dict[str, Material](), []
    for (roi, name, seen), kind in zip(rois, kinds, strict=True):
        number, material = roi.get("ROINumber"), read_material(name, seen)
        try:
            if frame_of(roi, dataset) != frame:
                raise UnreadableError("is in another frame of reference than the CT")
            contours = [c for item in drawn[number] for c in item.get("ContourSequence") or []]
            mask = structure_mask(name, contours, image)
        except UnreadableError as fault:
            lost = ", with its density override" if material else ""
            notify(f"Structure {name!r} {fault}, and is skipped{lost}.")
            continue
        name = distinct_name(name, structures)
        role = _role(name, kind, stated)
        structures[name] = Structure.of(name, role, image.grid, mask)
        if kind not in _TYPES and role != "HELPER":
            guesses.append(f"{name!r} {role}")
        if material:
            overrides[name] = material
        elif kind in _DEVICES or _first(seen, "MaterialID"):
            named = f" is of the material {m!r}, but" if (m := _first(seen, "MaterialID")) else ""
            notify(
                f"The {kind.lower() if kind in _DEVICES else 'structure'} {name!r}{named} has no "
                "density in the file, so it has the CT's. Set density_overrides, unless it was "
                "scanned."
            )
    if guesses:
        notify(
            "Where RTROIInterpretedType does not say what a structure is, that is guessed from "
            f"its name: {', '.join(guesses)}."
        )
    if not structures:
        raise InputError("No structure of the structure set encloses a voxel of the CT.")
    return structures, overrides


def _first(observations: list[Dataset], keyword: str) -> str:
    return next(filter(None, (text(observation, keyword) for observation in observations)), "")


def _role(name: str, kind: str, stated: set[str]) -> str:
    """Beside proper types, one such as OTHER marks a helper, unless the case lacks its role."""
    if kind in _TYPES or kind in (*_DEVICES, *_MARKS):
        return _TYPES.get(kind, "HELPER")
    guess = type_by_name(name)
    is_needed = not stated or (guess in ("TARGET", "EXTERNAL") and guess not in stated)
    return guess if is_needed or not kind else "HELPER"


def by_number(dataset: Dataset, keyword: str) -> dict[Any, list[Dataset]]:
    """Group a sequence by structure. Exporters may split one over several items."""
    items = defaultdict(list)
    for entry in dataset.get(keyword) or []:
        items[entry.get("ReferencedROINumber")].append(entry)
    return items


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
