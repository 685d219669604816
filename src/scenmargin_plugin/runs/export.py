"""A plan's DICOM files."""

from contextlib import suppress
from pathlib import Path

from pydicom import dcmread
from pydicom.errors import InvalidDicomError
from pydicom.uid import generate_uid

from ..evaluation.results import Measurements
from ..io.dicom.dose import dose_dataset, mark_as_extreme
from ..io.dicom.ion_plan import ion_plan_dataset
from ..study.study import Study
from ..text.messages import notify

_PLAN = "RN.dcm"


def exported_plan_uid(folder: Path) -> str | None:
    with suppress(OSError, InvalidDicomError, AttributeError):
        return str(dcmread(folder / _PLAN, specific_tags=["SOPInstanceUID"]).SOPInstanceUID)
    return None


def write_dicom(folder: Path, study: Study, results: Measurements, name: str) -> None:
    """Every file is a new object in a new series, so no UID is ever used twice."""
    case, setup, made = study.case, study.setup, study.plans[name]
    if case.identity is None:
        return
    if setup.machine.radiation == "photons":
        notify("Photon fluences are no deliverable plan, so no DICOM is written.")
        return
    folder.mkdir()
    plan, dose_uid = results.plans[name], generate_uid()
    if not (plan_uid := made.uid):
        dataset = ion_plan_dataset(
            case,
            made.spots,
            made.weights,
            name,
            setup.fractions,
            setup.engine.spot_sigmas_mm,
            dose_uid,
        )
        dataset.save_as(folder / _PLAN, enforce_file_format=True)
        plan_uid = dataset.SOPInstanceUID
    cubes = {"dose": plan.dose, "minimum": plan.minimum, "maximum": plan.maximum}
    for n, (label, cube) in enumerate(cubes.items()):
        curves = {
            structure: ((dvhs[0], *plan.extreme_dvhs[structure])[n], results.volumes_cc[structure])
            for structure, dvhs in plan.dvhs.items()
        }
        title = f"{label.title()} of {len(results.scenarios)} scenarios" if n else "Nominal dose"
        title += f" by {results.dose_engine}"
        uid = None if n else dose_uid
        dataset = dose_dataset(
            case.identity, cube, results.grid, curves, plan_uid, title, results.rbe, uid
        )
        if n:
            mark_as_extreme(dataset, label)
        dataset.save_as(folder / f"RD_{label}.dcm", enforce_file_format=True)
