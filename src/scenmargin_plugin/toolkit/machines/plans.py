"""How a toolkit plan carries its machine, and how its beams name it."""

import os
from pathlib import Path
from typing import Any

from pyRadPlan import Plan, SteeringInformation

from ...core.messages import InputError, folded
from ...core.text import located
from ...machines.base import Machine
from .files import from_dict, read_machine
from .stock import GENERIC, StockMachine, built_in

#: ``pln.machine`` takes a name, one of the toolkit's machines, or a dict.
#: A machine from a file is in a dict, under this key.
_KEY = "scenmargin"


def machine_from(given: Any, folder: Path = Path()) -> Machine | None:
    """Read the setting `machine`. None stands for the toolkit's generic one."""
    if given is None or isinstance(given, Machine):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The machine must be a file, not {given!r:.60}.")
    if isinstance(given, str) and folded(given) == folded(GENERIC):
        return None
    return read_machine(located(folder, os.fspath(given)))


def carried(machine: Machine | None) -> dict[str, Machine] | str:
    """Return what ``pln.machine`` must be."""
    return GENERIC if machine is None else {_KEY: machine}


def machine_of(pln: Plan) -> Machine:
    if isinstance(pln.machine, str):
        return built_in(pln.radiation_mode, pln.machine)
    if isinstance(pln.machine, dict):
        machine = pln.machine.get(_KEY) or from_dict(pln.machine, "pln.machine")
    else:
        data = pln.machine
        machine = StockMachine(name=data.name, radiation=data.radiation_mode, data=data)
    if machine.radiation != pln.radiation_mode:
        raise InputError(
            f"The machine {machine.name!r} is for {machine.radiation}, but the plan for "
            f"{pln.radiation_mode}. Set radiation."
        )
    return machine


def machine_behind(stf: SteeringInformation, pln: Plan | None) -> Machine:
    """Return the machine of some beams, which must be the plan's if that has one of its own."""
    named = {(beam.radiation_mode, beam.machine) for beam in stf.beams}
    if len(named) != 1:
        raise InputError(f"All beams must come from one machine, not from {sorted(named)}.")
    ((radiation, label),) = named
    if pln is None or isinstance(pln.machine, str):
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
