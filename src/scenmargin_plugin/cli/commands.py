"""What each command does. The docstrings are the help texts."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..cases.load import read_case
from ..cases.phantoms import breathing_of
from ..cases.scans import later_phases, phantom_file, phase_names
from ..core.about import DISCLAIMER
from ..core.images import write_image
from ..core.messages import InputError, gist, notify
from ..dicom.phantom import FILE_PATTERNS, write_phantom
from ..evaluation.results import Results
from ..paper import reproduce
from ..report import figures
from ..report.images import images_text
from ..report.machine import machine_figure, machine_text
from ..report.tables import aligned, comparison_text, plan_text, printable
from ..report.verdict import verdict_text
from ..runs.files import RESULT
from ..runs.folder import atomic_file, check_free, claimed, staged
from ..toolkit.anatomy import voxel_grid
from ..toolkit.case import position_of
from ..toolkit.density import as_tables, override_values, overrides_of
from ..toolkit.machines.plans import machine_from
from ..toolkit.machines.stock import built_in
from ..toolkit.scenarios.models import SetupScenarios
from ..workflow import held_out, planning, reevaluation
from ..workflow.imported import IMPORTED
from ..workflow.settings import (
    COURSE_KEYS,
    FURTHER_ERRORS,
    IMAGE_KEYS,
    READING_KEYS,
    SETUP_KEYS,
    merge,
    read_config,
)
from ..workflow.setup import set_up
from ..workflow.starter import starter_config
from ..workflow.subjects import IMPORT_KEYS, StoredRun


def plan(scheduler: str | None, **options: Any) -> None:
    """Make a robust plan, and report on it."""
    with _cluster(scheduler) as executor:
        results = planning.plan(executor=executor, **options)
    ((mode, made),) = results.plans.items()
    print(plan_text(results, mode), end="\n\n")
    state = (
        "converged"
        if made.solve["converged"]
        else f"STOPPED BEFORE CONVERGING ({made.solve['message']})"
    )
    print(
        f"{mode}: objective {made.solve['objective']:.6g} after "
        f"{made.solve['num_iter']} iterations, {state}."
    )
    if made.solve["violations_gy"]:
        print(f"Largest violation of a hard constraint: {made.solve['max_violation_gy']:.3g} Gy.")
    _conclude(results, options["out"])


def compare(scheduler: str | None, **options: Any) -> None:
    """Plan in several modes, and set them side by side."""
    with _cluster(scheduler) as executor:
        results = planning.compare(executor=executor, **options)
    print(comparison_text(results), end="\n\n")
    _conclude(results, options["out"])


def evaluate(
    subject: str,
    preset: bool,
    random: int | None,
    scenarios: str | None,
    setup_mm: float | list[float] | None,
    range_percent: float | None,
    config: Path | None,
    out: Path | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Recalculate a finished run or an imported plan in other scenarios, or in whole courses."""
    given = merge(read_config(config) if config else {})
    # A run's own settings may name a plan, which it then holds.
    imports = options["plan"] or (given.plan and not Path(subject, RESULT).exists())
    run = None if imports else StoredRun.open(Path(subject))
    if config:
        taken = {"goals", "eval_mm", "seed", *COURSE_KEYS, *READING_KEYS, *IMAGE_KEYS}
        taken |= {*IMPORT_KEYS, "dose_gy"} if imports else set()
        taken |= set(FURTHER_ERRORS if given.systematic_mm is not None else ())
        for key in given.model_fields_set & taken:
            options[key] = getattr(given, key) if options.get(key) is None else options[key]
        options["goals"] = options["goals"] or None
    simulates = any(options[key] is not None for key in COURSE_KEYS)
    # With courses, these two are theirs.
    further = {k: options[k] for k in FURTHER_ERRORS if options[k] is not None and not simulates}
    own = run.settings.scenario_model() if run else SetupScenarios(0)
    errors = held_out.Errors.of(own)
    if preset and not errors.range_percent:
        errors = errors._replace(range_percent=held_out.USUAL_RANGE_PERCENT)
    errors = errors.overruled(setup_mm=setup_mm, range_percent=range_percent, **further)
    models: list[Any] = []
    if preset:
        models.append(held_out.preset_scenarios(*errors))
    if random is not None:
        models.append(held_out.random_errors(random, seed=options["seed"] or 0, **errors._asdict()))
    if not models and (setup_mm, range_percent) != (None, None):
        models += [own, held_out.preset_scenarios(*errors)]
    if scenarios:
        named = read_config(Path(scenarios)) if Path(scenarios).suffix else {"scenarios": scenarios}
        if not named.keys() & {"scenarios", *SETUP_KEYS, *FURTHER_ERRORS}:
            raise InputError(f"{scenarios} describes no scenarios. Give it a [scenarios] table.")
        models.append(merge(named, further).scenario_model())
    if models:
        options |= dict.fromkeys(further)
    out = out or (run.folder if run else Path()) / "evaluation"
    with _cluster(scheduler) as executor:
        results = reevaluation.evaluate(
            run or subject, scenarios=models or None, out=out, executor=executor, **options
        )
    if options["seed"] is not None and random is None and not results.courses:
        notify("--seed has no effect without --random or --courses.")
    print(comparison_text(results), end="\n\n")
    _conclude(results, out)


def _conclude(results: Results, out: Path) -> None:
    if results.images:
        print(images_text(results), end="\n\n")
    print(verdict_text(results), end="\n\n")
    optimised, unseen = results.optimised.sum(), (~results.optimised).sum()
    counts = f"{optimised} optimised and {unseen} unseen"
    if list(results.plans) == [IMPORTED]:
        counts = f"the nominal one and {unseen} more"
    print(f"Scenarios: {counts}. RBE {results.rbe:g}. Machine: {printable(results.machine)}.")
    print(f"Report: {out / 'report.html'}\n{DISCLAIMER}")


def inspect(
    case: str,
    series: str | None,
    structure_set: str | None,
    target: str | None,
    dose_gy: float | None,
    write_config: Path | None,
    overwrite: bool,
) -> None:
    """List a case's grid and structures, and write a starter plan.toml."""
    if write_config and write_config.exists() and not overwrite:
        raise InputError(
            f"{write_config} exists already. Choose another name, or pass --overwrite."
        )
    loaded = read_case(case, series, structure_set)
    spacing = loaded.ct.cube_hu.GetSpacing()
    print(
        f"{printable(loaded.name)}: {' x '.join(map(str, loaded.ct.size))} voxels of "
        f"{' x '.join(f'{mm:.4g}' for mm in spacing)} mm, "
        f"position {printable(position_of(loaded.ct))}\n"
    )
    rows = [["Structure", "Type", "Voxels", "Volume (cc)", "Objectives"]]
    for voi in loaded.cst.vois:
        voxels = np.count_nonzero(sitk.GetArrayViewFromImage(voi.mask))
        rows.append(
            [
                voi.name,
                voi.voi_type,
                f"{voxels:,}",
                f"{voxels * np.prod(spacing) / 1000:.2f}",
                str(len(voi.objectives)),
            ]
        )
    print(aligned(rows, left=2))
    if phases := phase_names(case, loaded):
        print(f"\n{len(phases)} phases: {printable(', '.join(phases))}")
    if values := override_values(loaded.ct, {}, "protons"):
        rows = [["Density override", "From the file's", "Stopping power"]]
        for name, given in as_tables(overrides_of(loaded.ct)).items():
            facts = ", ".join(f"{key} {value:g}" for key, value in given.items())
            rows.append([name, facts, f"{values[name]:.4g}"])
        print(f"\n{aligned(rows, left=2)}")
    if write_config:
        chosen = {
            "series": series,
            "structure_set": structure_set,
            "target": target,
            "dose_gy": dose_gy,
        }
        text = starter_config(loaded, chosen)
        with atomic_file(write_config) as stream:
            stream.write(text.encode())
        print(
            f"\nWrote {write_config}. Edit it, then run: "
            f"scenmargin plan CASE --config {write_config}"
        )


def machine(file: str, out: Path, overwrite: bool) -> None:
    """Print and draw what is understood of a machine's file."""
    read = machine_from(file) or built_in("protons")
    if read.radiation == "photons":
        raise InputError(f"{file} is a photon machine, which has no ranges or spots to show.")
    print(machine_text(read))
    with claimed(out):
        check_free(out, [escape(name := f"{Path(file).stem}.png")], overwrite)
        with atomic_file(out / name) as stream:
            figures.save(machine_figure(read), stream)
    print(f"\nPicture: {out / name}")


def phantom(name: str, out: Path, overwrite: bool) -> None:
    """Write a phantom as a DICOM CT and structure set; one that moves, as a 4DCT."""
    case, patterns = read_case(name), (*FILE_PATTERNS, "field_phase*.nii.gz")
    motion = breathing_of(file) if (file := phantom_file(name)) else None
    with claimed(out):
        check_free(out, patterns, overwrite)
        with staged(out, replacing=patterns) as staging:
            write_phantom(staging, case, later_phases(name, case) if motion else ())
            fields = motion.fields(voxel_grid(case.ct.grid)) if motion else ()
            for phase, field in enumerate(fields, start=1):
                write_image(field, staging / f"field_phase{phase:02}.nii.gz")
    phases = f", in each of {motion.phases} phases" if motion else ""
    print(
        f"Wrote {case.ct.size[2]} CT slices and {len(case.cst.vois)} structures{phases} to {out}."
    )


def paper(out: Path, overwrite: bool) -> None:
    """Solve the paper's four examples, and draw its figures."""
    print(reproduce(out, overwrite))
    print(f"\nDoses and figures: {out}")


def gui(case: str, config: Path | None, **settings: Any) -> None:
    """Open pyRadPlan's GUI on a case, with a robust plan set."""
    try:
        from ..gui import launch
    except ImportError as error:
        raise InputError(
            f"The GUI cannot be loaded ({gist(error)}). Install scenmargin-plugin[gui]."
        ) from error
    setup = set_up(case, config, settings, objectives_required=False)
    launch(setup.case.ct, setup.case.cst, setup.pln)


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install scenmargin-plugin[dask].") from error
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {gist(error)}.") from error
    with client:
        if not client.nthreads():
            notify(f"The scheduler at {address} has no worker yet; waiting for one.")
        yield client.get_executor(pure=False)
