"""A plan's DICOM files."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import dcmread
from pydicom.errors import InvalidDicomError
from pydicom.uid import generate_uid
from pyRadPlan import SteeringInformation

from ..core.messages import notify
from ..dicom.dose import dose_dataset, mark_as_extreme
from ..dicom.ion_plan import SpotSigmas, ion_plan_dataset
from ..evaluation.results import Results
from ..images.image import Series
from ..machines.base import Machine
from ..toolkit.case import Case

_PLAN = "RN.dcm"


@dataclass(frozen=True)
class Sources:
    """What a run's files are made of, besides its results."""

    case: Case
    stf: SteeringInformation
    machine: Machine
    spot_sigmas_mm: SpotSigmas
    #: The plans that have been exported before, and are only referred to.
    plan_uids: Mapping[str, str | None] = field(default_factory=dict)
    #: The images that the plans were made for.
    series: Series = field(default_factory=Series)


def exported_plan_uid(folder: Path) -> str | None:
    with suppress(OSError, InvalidDicomError, AttributeError):
        return str(dcmread(folder / _PLAN, specific_tags=["SOPInstanceUID"]).SOPInstanceUID)
    return None


def write_dicom(folder: Path, results: Results, name: str, sources: Sources) -> None:
    """Every file is a new object in a new series, so no UID is ever used twice."""
    case, stf = sources.case, sources.stf
    if case.identity is None:
        return
    if stf.beams[0].radiation_mode == "photons":
        notify("Photon fluences are no deliverable plan, so no DICOM is written.")
        return
    folder.mkdir()
    plan, dose_uid = results.plans[name], generate_uid()
    if not (plan_uid := sources.plan_uids.get(name)):
        fractions = results.settings["fractions"]
        dataset = ion_plan_dataset(
            case,
            stf,
            sources.machine,
            plan.weights,
            name,
            fractions,
            sources.spot_sigmas_mm,
            dose_uid,
        )
        dataset.save_as(folder / _PLAN, enforce_file_format=True)
        plan_uid = dataset.SOPInstanceUID
    cubes = {"dose": plan.dose, "minimum": plan.minimum, "maximum": plan.maximum}
    for n, (label, cube) in enumerate(cubes.items()):
        dvhs = {
            structure: ((own[0], *plan.extreme_dvhs[structure])[n], results.volumes_cc[structure])
            for structure, own in plan.dvhs.items()
        }
        title = f"Voxelwise {label} of {len(results.scenarios)} scenarios" if n else "Nominal dose"
        uid = None if n else dose_uid
        dataset = dose_dataset(
            case.identity, cube, results.grid, dvhs, plan_uid, title, results.rbe, uid
        )
        if n:
            mark_as_extreme(dataset, label)
        dataset.save_as(folder / f"RD_{label}.dcm", enforce_file_format=True)
