"""`inspect` and `inspect_machine`: what is understood of a case, and of a machine."""

from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any, NamedTuple

from .io.cases import PathLike
from .io.scans import phase_names
from .model.materials import as_tables
from .report import figures
from .report.machine import machine_figure, machine_text
from .report.tables import aligned
from .runs.folder import atomic_file, check_free, claimed, write_text
from .settings.sources import UserRequest
from .study.config_files import starter_config
from .study.opening import CaseLike, read_inputs
from .text.files import printable
from .text.messages import InputError
from .toolkit.machines.plans import machine_from
from .toolkit.machines.stock import built_in


class StructureSummary(NamedTuple):
    type: str
    voxels: int
    volume_cc: float
    objectives: int


@dataclass(frozen=True)
class CaseSummary:
    """What `inspect` has found. Printing it gives the command's tables.

    Attributes
    ----------
    name, size, spacing_mm, position
        The case's name, the CT's voxels along x, y and z, and the patient's position.
    structures : dict
        By name, each structure's `type`, `voxels`, `volume_cc` and number of `objectives`.
    phases : list of str
    density_overrides : dict
        By structure, what the file gives, and under "relative" the value relative to water.
    """

    name: str
    size: tuple[int, ...]
    spacing_mm: tuple[float, ...]
    position: str
    structures: dict[str, StructureSummary]
    phases: list[str]
    density_overrides: dict[str, dict[str, float]]

    def __str__(self) -> str:
        size, spacing = (
            " x ".join(f"{n:.4g}" for n in xyz) for xyz in (self.size, self.spacing_mm)
        )
        head = f"{self.name}: {size} voxels of {spacing} mm, position {self.position}"
        rows = [["Structure", "Type", "Voxels", "Volume (cc)", "Objectives"]] + [
            [name, kind, f"{voxels:,}", f"{volume_cc:.2f}", str(objectives)]
            for name, (kind, voxels, volume_cc, objectives) in self.structures.items()
        ]
        parts = [printable(head), aligned(rows, left=2)]
        if self.phases:
            parts.append(f"{len(self.phases)} phases: {printable(', '.join(self.phases))}")
        rows = [["Density override", "From the file's", "Stopping power"]]
        for name, values in self.density_overrides.items():
            given = (f"{key} {value:g}" for key, value in values.items() if key != "relative")
            rows.append([name, ", ".join(given), f"{values['relative']:.4g}"])
        return "\n\n".join([*parts, aligned(rows, left=2)] if self.density_overrides else parts)


def inspect(
    case: CaseLike,
    *,
    write_config: PathLike | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> CaseSummary:
    """List a case's grid and structures, and write a starter plan.toml.

    Parameters
    ----------
    write_config : path, optional
        The starter file. It holds the settings that are given, and the objectives that follow.
    case, config, overwrite, **settings
        As for `plan`.

    Examples
    --------
    >>> inspect("slab").structures["CTV"].type
    'TARGET'
    """
    inputs = read_inputs(case, UserRequest.of(config, settings))
    if write_config:
        write_text(Path(write_config), starter_config(inputs), overwrite)
    loaded = inputs.case
    structures = {
        name: StructureSummary(
            each.type, each.region.count, each.region.volume_cc, len(loaded.objectives_of(name))
        )
        for name, each in loaded.structures.items()
    }
    values = inputs.settings.plan_setup().engine.densities.overrides(loaded)
    overrides = as_tables(loaded.density_overrides)
    return CaseSummary(
        loaded.name,
        loaded.grid.size,
        loaded.grid.spacing_mm,
        loaded.position,
        structures,
        [] if isinstance(case, tuple) else phase_names(case, loaded),
        {name: given | {"relative": values[name]} for name, given in overrides.items()},
    )


def inspect_machine(file: PathLike, *, out: PathLike | None = None, overwrite: bool = False) -> str:
    """Describe what is understood of a machine's file, and draw it into the folder `out`.

    Examples
    --------
    >>> text = inspect_machine("gantry.toml", out="machine")
    """
    if (machine := machine_from(file) or built_in("protons")).radiation == "photons":
        raise InputError(f"{file} is a photon machine, which has no ranges or spots to show.")
    if out is None:
        return machine_text(machine)
    with claimed(folder := Path(out)):
        check_free(folder, [escape(name := f"{Path(file).stem}.png")], overwrite)
        with atomic_file(folder / name) as stream:
            figures.save(machine_figure(machine), stream)
    return f"{machine_text(machine)}\n\nPicture: {folder / name}"
