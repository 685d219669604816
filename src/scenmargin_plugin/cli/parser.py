"""The commands, with the flags that their settings declare."""

import re
import warnings
from argparse import SUPPRESS, Action, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import scenmargin_plugin as sm

_CASE = "CASE", f"a DICOM folder or zip, a file, or one of {', '.join(sm.built_in_cases())}"
_CASE_OR_RUN = "CASE", f"{_CASE[1]}; or a run's folder, to plan it again"
_RUN = "DIR", "the output of plan or compare; with --plan, a case"
_MACHINE = "FILE", "a TOML file, an MCsquare beam model, or a .mat machine"
_PHANTOM = "NAME", f"{', '.join(sm.built_in_cases())}, or a phantom file"

#: Each command's function, what it is called on, and the folder that it writes by default.
_COMMANDS = {
    "plan": (sm.plan, _CASE_OR_RUN, "plan"),
    "compare": (sm.compare, _CASE_OR_RUN, "comparison"),
    "evaluate": (sm.evaluate, _RUN, ""),
    "inspect": (sm.inspect, _CASE, None),
    "machine": (sm.inspect_machine, _MACHINE, "machine"),
    "phantom": (sm.export_phantom, _PHANTOM, "phantom"),
    "paper": (sm.reproduce_paper, None, "paper"),
    "gui": (sm.open_gui, _CASE, None),
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in message)
        self.exit(2, f"Error: {text.rstrip('.')}. See {self.prog} --help.\n")


class _Gather(Action):
    """A repeated flag adds to a list. A single value is replaced, but not in silence."""

    def __call__(self, _: Any, found: Namespace, value: Any, flag: str | None = None) -> None:
        earlier = getattr(found, self.dest, None)
        if isinstance(earlier, list) and isinstance(value, list):
            value = earlier + value
        elif earlier not in (None, value, self.default):
            warnings.warn(f"{flag} is given twice; the last one counts.", sm.Notice, stacklevel=1)
        setattr(found, self.dest, value)


def parse(words: Sequence[str]) -> dict[str, Any]:
    """Return the `function` to call, its `subject`, and its keywords."""
    joined: list[str] = []
    for word in words:  # A value such as -30,30 would pass for another flag.
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?[0-9]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return vars(build_parser().parse_args(joined))


def build_parser() -> ArgumentParser:
    about = f"Robust radiotherapy planning for pyRadPlan. {sm.DISCLAIMER}"
    parser = _Parser(prog="scenmargin", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"scenmargin {sm.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, (function, subject, out) in _COMMANDS.items():
        summary = (function.__doc__ or "").split("\n")[0]
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=sm.DISCLAIMER, allow_abbrev=False
        )
        command.set_defaults(function=function)
        if subject:
            count: Any = "?" if name == "gui" else None
            command.add_argument("subject", nargs=count, metavar=subject[0], help=subject[1])
        _add_files(command, name, out)
        _add_settings(command, name)
    return parser


def _add_files(command: ArgumentParser, name: str, out: str | None) -> None:
    path: dict[str, Any] = {"type": Path, "action": _Gather}
    if any(sm.command_flags(name)):
        about = "a settings file, which flags override"
        command.add_argument("--config", **path, metavar="plan.toml", help=about)
    if out is not None:
        about = f"the folder to write (default: {out or 'DIR/evaluation'})"
        command.add_argument("--out", **path, default=out or None, metavar="DIR", help=about)
    if name == "inspect":
        path |= {"nargs": "?", "const": Path("plan.toml"), "metavar": "FILE"}
        command.add_argument("--write-config", **path, help="write a starter plan.toml")
    if name != "gui":
        command.add_argument("--overwrite", action="store_true", help="replace earlier output")
    if name in ("plan", "compare", "evaluate"):
        about = "run the scenario calculations on this Dask scheduler"
        command.add_argument("--scheduler", action=_Gather, metavar="ADDRESS", help=about)
    command.add_argument("--debug", action="store_true", help="show a traceback with an error")


def _add_settings(command: ArgumentParser, name: str) -> None:
    groups: dict[str, Any] = {}
    for heading, key, default, flag in sm.command_flags(name):
        how: dict[str, Any] = {"action": _Gather, "type": flag.split, "metavar": flag.value}
        about = flag.help
        if flag.value is None:
            how = {"action": "store_true" if default is False else BooleanOptionalAction}
        elif flag.value.endswith("..."):
            how |= {"nargs": "+", "metavar": flag.value.split()[0]}
        elif flag.bare:
            how |= {"nargs": "?", "const": flag.bare}
            about += f" ({flag.bare:g} if no number follows)"
        elif default not in (None, []) and (name != "evaluate" or key == "gamma"):
            values = default if isinstance(default, list | tuple) else [default]
            about += f" (default: {','.join(str(value).removesuffix('.0') for value in values)})"
        groups[heading] = groups.get(heading) or command.add_argument_group(heading)
        names = flag.names or [f"--{key.replace('_', '-')}"]
        about = about.replace("%", "%%")
        groups[heading].add_argument(*names, dest=key, default=SUPPRESS, help=about, **how)
