"""Writing a run's folder."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np

from ..evaluation.results import CUBES, Measurements
from ..model.itk import as_image, write_image
from ..report import figures
from ..report.beams import choice_figure
from ..report.page import report_html
from ..runtime.parallel import meanwhile
from ..solver.plan import pooled_spots
from ..study.config_files import OBJECTIVE_IMAGE, found_config, objective_images
from ..study.study import Study
from ..text.messages import InputError, notify
from . import archive, files
from .checkpoints import Checkpoints, digest
from .export import write_dicom
from .folder import check_free, files_in, listed_in_result, staged
from .image_archive import write_images
from .numbers import result_record, write_csv
from .reader import read_result
from .results_archive import write_measurements

logger = logging.getLogger(__name__)


class RunWriter:
    """Refuses a folder that is taken before any long work, and fills it at the end.

    Nothing but the checkpoints is touched until the whole run is ready, so a run that fails loses
    nothing. The folder must be `claimed`.
    """

    def __init__(self, path: Path, study: Study, checkpoints: Checkpoints, overwrite: bool) -> None:
        self._path, self._checkpoints, kind = path, checkpoints, study.kind
        if study.folder and kind == "evaluation" and path.resolve() == study.folder.resolve():
            raise InputError("The evaluation needs a folder of its own, not the plan's.")
        if checkpoints.of_other_runs() and not overwrite:
            raise InputError(
                f"{path} holds a run whose case or settings differ from these. Choose another "
                "folder, or pass --overwrite."
            )
        case, references = study.case, study.settings.reference_dose
        patient = case.name, case.identity and case.identity.to_json_dict()
        doses = [np.fromfile(file, np.uint8) for file in references if study.modes]
        self._inputs = digest(checkpoints.fingerprint, study.record, patient, doses)
        begun, finished = bool(checkpoints.files()), (path / files.RESULT).exists()
        repeated = kind == "comparison" and begun and finished and not overwrite
        self._done = repeated and read_result(path).get("inputs") == self._inputs

        plans, self._with_config = [*study.plans, *study.modes], _with_config(study)
        configs = [
            f"{files.plan_folder(Path(), kind, plan) / name}"
            for plan in self._with_config
            for name in (files.CONFIG, *objective_images(study))
        ]
        names = [*files.file_patterns(kind, plans), *configs]
        if _has_choice(study):
            names.append(files.BEAMS)
        # Files beside checkpoints, without a result, are from a write cut short.
        check_free(path, names, overwrite or self._done or (begun and not finished))
        replaced = {(path / name).resolve() for name in [*configs, *listed_in_result(path)]}
        inputs = [(study.config, "settings"), (study.settings.plan, "plan")]
        for file, role in (*inputs, *((dose, "reference") for dose in references)):
            if file and file.resolve() in replaced:
                raise InputError(
                    f"This run would replace its own {role}, {file}. Choose another folder."
                )

    def write(self, study: Study, results: Measurements) -> None:
        """The study now holds all its plans."""
        if self._done:
            logger.info("%s already holds this comparison", self._path)
            return
        logger.info("Writing %s", self._path)
        with staged(self._path) as staging:
            _write_files(staging, study, results)
            for name in self._with_config:
                _write_config(staging, study, name)
            record = result_record(results) | {"inputs": self._inputs, "files": files_in(staging)}
            text = json.dumps(record, indent=1, allow_nan=False)
            (staging / files.RESULT).write_text(text + "\n", "utf-8")
        self._checkpoints.remove_others()
        if study.kind != "evaluation" and (self._path / "evaluation" / files.RESULT).exists():
            notify(f"{self._path / 'evaluation'} is of the earlier run. Evaluate again.")


def _has_choice(study: Study) -> bool:
    return bool(study.settings.chooses_beams or study.beam_choice)


def _with_config(study: Study) -> list[str]:
    """Return the plans that get a settings file with the objectives or the beams that are found."""
    solved = [*study.modes, *(name for name, plan in study.plans.items() if plan.solve)]
    searches = study.settings.meet_goals or _has_choice(study)
    return solved if searches and study.kind != "evaluation" else []


def _write_config(folder: Path, study: Study, plan: str) -> None:
    inner = files.plan_folder(folder, study.kind, plan)
    (inner / files.CONFIG).write_text(found_config(study, plan), "utf-8")
    for name, image in objective_images(study).items():
        write_image(image, inner / name)
    if study.folder:  # A run that was opened again has them only as files.
        stored = files.plan_folder(study.folder, study.kind, plan)
        for file in stored.glob(OBJECTIVE_IMAGE.format("*")):
            shutil.copyfile(file, inner / file.name)


def _write_files(folder: Path, study: Study, results: Measurements) -> None:
    (spots, places), holds_plans = pooled_spots(study.plans), study.kind != "evaluation"
    with meanwhile() as start:
        start(write_measurements, folder / files.MEASURED, results)
        if holds_plans:
            start(archive.write_case, folder / files.CASE, study.case)
            archive.write_spots(folder / files.SPOTS, spots, [places[n] for n in study.plans])
            if study.images.images:
                start(write_images, folder / files.IMAGES, study.images)
            if spots.machine.digest:
                archive.write_machine(folder / files.MACHINE, spots.machine)
        for name, plan in results.plans.items():
            (inner := files.plan_folder(folder, study.kind, name)).mkdir(exist_ok=True)
            start(_write_cubes, inner, results, name)
            write_dicom(inner / "dicom", study, results, name)
            if holds_plans:
                np.save(inner / files.WEIGHTS, plan.weights)
                figures.save(figures.doses(results, [name]), inner / "dose.png")
                figures.save(figures.dvh_of_plan(results, name), inner / "dvh.png")
        if results.beam_choice:
            figures.save(choice_figure(results.beam_choice), folder / files.BEAMS)
        write_csv(folder / "metrics.csv", results)
        for number, agreement in enumerate(results.references, start=1):
            for label in ("difference", "gamma"):
                image = as_image(getattr(agreement, label), agreement.grid)
                write_image(image, folder / f"reference_{number}_{label}.nii.gz")
            picture = figures.agreement(results, agreement)
            figures.save(picture, folder / f"reference_{number}_gamma.png")
        (folder / "report.html").write_text(report_html(results), "utf-8")


def _write_cubes(folder: Path, results: Measurements, name: str) -> None:
    for label in CUBES:
        if (cube := getattr(results.plans[name], label)) is not None:
            engine = "pencil beam" if label == "pencil_beam_dose" else results.dose_engine
            image = as_image(cube, results.grid)
            image.SetMetaData("ITK_FileNotes", f"{CUBES[label].title}, by {engine}")
            write_image(image, folder / f"{label}.nii.gz")
