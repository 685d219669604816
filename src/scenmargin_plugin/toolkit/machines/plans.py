"""How a toolkit plan carries its machine, and how its beams name it."""

import os
from pathlib import Path
from typing import Any

from pyRadPlan import Plan, SteeringInformation
from pyRadPlan.machines import Machine as ToolkitMachine

from ...physics.machines.base import GENERIC, Machine
from ...text.files import located
from ...text.messages import InputError, folded
from .files import from_dict, read_machine
from .stock import StockMachine, built_in


class MachineFromFile(ToolkitMachine):
    """Carries a machine in ``pln.machine``, where the toolkit's GUI keeps it."""

    carried: Any


def machine_from(given: Any, folder: Path = Path()) -> Machine | None:
    """Read the setting `machine`. None stands for the toolkit's generic one."""
    if given is None or isinstance(given, Machine):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The machine must be a file, not {given!r:.60}.")
    if isinstance(given, str) and folded(given) == folded(GENERIC):
        return None
    return read_machine(located(folder, os.fspath(given)))


def carried(machine: Machine | None) -> MachineFromFile | str:
    """Return what ``pln.machine`` must be."""
    if machine is None or machine.label == GENERIC:
        return GENERIC
    return MachineFromFile(name=machine.label, radiation_mode=machine.radiation, carried=machine)


def machine_of(pln: Plan) -> Machine:
    given = pln.machine
    if isinstance(given, str):
        return built_in(pln.radiation_mode, given)
    if isinstance(given, MachineFromFile):
        machine = given.carried
    elif isinstance(given, dict):
        machine = from_dict(given, "pln.machine")
    else:
        machine = StockMachine(name=given.name, radiation=given.radiation_mode, data=given)
    machine.check_radiation(pln.radiation_mode)
    return machine


def machine_behind(stf: SteeringInformation, pln: Plan) -> Machine:
    """Return the machine of some beams, which must be the plan's if that has one of its own."""
    named = {(beam.radiation_mode, beam.machine) for beam in stf.beams}
    if len(named) != 1:
        raise InputError(f"All beams must come from one machine, not from {sorted(named)}.")
    ((radiation, label),) = named
    if isinstance(pln.machine, str):
        return built_in(radiation, label)
    if (machine := machine_of(pln)).label != label:
        raise InputError(
            f"The spots are those of the machine {label!r}, but the plan's is {machine.label!r}. "
            "Run generate_stf again."
        )
    return machine


def stock_machine(machine: Machine, user: str) -> StockMachine:
    """Return the machine for what needs the toolkit's own pencil beam, if that can serve."""
    if not isinstance(machine, StockMachine):
        raise InputError(f"{user} does not work with a beam model, such as {machine.name!r}.")
    return machine
