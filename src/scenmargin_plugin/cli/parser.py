"""The commands and their flags."""

import re
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..cases.load import built_in_cases
from ..core.about import DISCLAIMER
from ..core.units import DEGREES, GRAY, MILLIMETRES, PERCENT
from ..machines.shifters import USUAL_AIR_GAP_MM
from ..modes import available_modes
from ..workflow.planning import DEFAULT_MODES
from ..workflow.settings import USUAL_ALPHA_BETA_GY, USUAL_COVERAGE_PERCENT
from . import commands
from .arguments import Parser, number, numbers, paths, sizes

_MACHINE_FILES = "a TOML file, an MCsquare beam model, or a .mat machine"


def build_parser() -> ArgumentParser:
    parser = Parser(
        prog="scenmargin",
        description=f"Robust radiotherapy planning for pyRadPlan. {DISCLAIMER}",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"scenmargin {version('scenmargin-plugin')}"
    )
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def add(
        command: Callable[..., None], *groups: Callable[[ArgumentParser], None]
    ) -> ArgumentParser:
        summary = command.__doc__
        sub = subparsers.add_parser(
            command.__name__,
            help=summary,
            description=summary,
            epilog=DISCLAIMER,
            allow_abbrev=False,
        )
        sub.set_defaults(command=command)
        for group in groups:
            group(sub)
        sub.add_argument("--debug", action="store_true", help="show a traceback with an error")
        return sub

    add(
        commands.plan,
        _case,
        _mode,
        _settings,
        _search,
        _courses,
        _images,
        _let,
        _output("plan"),
        _cluster,
    )
    add(
        commands.compare,
        _case,
        _modes,
        _settings,
        _search,
        _courses,
        _imported,
        _images,
        _let,
        _output("comparison"),
        _cluster,
    )
    add(
        commands.evaluate,
        _evaluation,
        _courses,
        _imported,
        _imported_case,
        _images,
        _let,
        _output(None),
        _cluster,
    )
    inspect = add(commands.inspect, _case, _prescription)
    inspect.add_argument(
        "--write-config",
        nargs="?",
        const=Path("plan.toml"),
        type=Path,
        metavar="FILE",
        help="write a starter plan.toml",
    )
    inspect.add_argument("--overwrite", action="store_true", help="replace that file")
    machine = add(commands.machine, _output("machine"))
    machine.add_argument("file", metavar="FILE", help=_MACHINE_FILES)
    phantom = add(commands.phantom, _output("phantom"))
    phantom.add_argument(
        "name", metavar="NAME", help=f"{', '.join(built_in_cases())}, or a phantom file"
    )
    add(commands.paper, _output("paper"))
    add(commands.gui, _case, _mode, _settings)
    return parser


def _case(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help=f"a DICOM folder or zip, a file, or one of {', '.join(built_in_cases())}",
    )
    _series(parser)


def _series(parser: Any) -> None:
    parser.add_argument("--series", help="the CT series, by UID or description, where several fit")
    parser.add_argument(
        "--structure-set", help="the structure set, by UID or label, where several fit"
    )


def _mode(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mode", help=f"one of {', '.join(available_modes())} (default: scenario_margin)"
    )


def _modes(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--modes",
        default=",".join(DEFAULT_MODES),
        help="separated by commas (default: %(default)s)",
    )
    _equal_coverage(parser)


def _equal_coverage(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--equal-coverage",
        nargs="?",
        const=USUAL_COVERAGE_PERCENT,
        type=number(PERCENT),
        metavar="PERCENT",
        help="scale each plan to this worst-scenario target D98 (%(const)g if no number follows)",
    )


def _prescription(parser: Any) -> None:
    parser.add_argument(
        "--target", metavar="NAME", help="the target; with --dose-gy it gives default objectives"
    )
    parser.add_argument(
        "--dose-gy", type=number(GRAY), metavar="D", help="the prescription for the whole course"
    )


def _errors(parser: Any, setup: str, depth: str, more: str) -> None:
    parser.add_argument(
        "--setup-mm",
        type=sizes(MILLIMETRES),
        metavar="R",
        help=f"setup error: 1, 3 or 6 radii (default: {setup})",
    )
    parser.add_argument(
        "--range-percent", type=number(PERCENT), metavar="P", help=f"range error (default: {depth})"
    )
    parser.add_argument(
        "--rotation-deg",
        type=sizes(DEGREES),
        metavar="D",
        help=f"rotation about the isocentre: one angle, or three for x, y and z (default: {more})",
    )
    parser.add_argument(
        "--random-mm",
        type=number(MILLIMETRES),
        metavar="SD",
        help=f"setup error from fraction to fraction (default: {more})",
    )
    parser.add_argument(
        "--goal",
        "--goals",
        dest="goals",
        action="append",
        metavar="GOAL",
        help="such as 'CTV D98 >= 95%%', or a CSV file of goals; may be repeated",
    )


def _eval_mm(parser: Any, default: str) -> None:
    parser.add_argument(
        "--eval-mm",
        type=number(MILLIMETRES),
        metavar="MM",
        help=f"spacing of the dose files and pictures (default: {default})",
    )


def _settings(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("settings, which override the file and a phantom's own")
    group.add_argument("--config", type=Path, metavar="plan.toml", help="a settings file")
    _prescription(group)
    _errors(group, "5", "0", "0")
    group.add_argument("--directions", help="axes, edges, corners or all (default: edges)")
    group.add_argument(
        "--gantry", type=numbers(DEGREES), metavar="A,B", help="gantry angles (default: 90,270)"
    )
    group.add_argument(
        "--couch", type=numbers(DEGREES), metavar="A,B", help="couch angles (default: 0)"
    )
    group.add_argument(
        "--grid-mm",
        type=number(MILLIMETRES),
        metavar="MM",
        help="optimise on this grid (default: points 2.5 mm apart inside the structures)",
    )
    _eval_mm(group, "2")
    group.add_argument(
        "--spot-mm", type=number(MILLIMETRES), metavar="MM", help="spot spacing (default: 5)"
    )
    group.add_argument(
        "--radiation", help="protons, helium, carbon, oxygen or photons (default: protons)"
    )
    _physics(group)
    group.add_argument(
        "--range-shifter",
        type=lambda text: text.split(","),
        metavar="NAME",
        help="auto, none, a name or mm of water: for all beams, or A,B for each (default: auto)",
    )
    group.add_argument(
        "--air-gap-mm",
        type=number(MILLIMETRES),
        metavar="MM",
        help=f"from a range shifter to the skin (default: {USUAL_AIR_GAP_MM:g})",
    )
    group.add_argument(
        "--single-field",
        action="store_true",
        default=None,
        help="have each beam cover the target on its own",
    )
    group.add_argument("--fractions", type=int, metavar="N", help="(default: 30)")
    group.add_argument(
        "--stock-engine",
        dest="fast",
        action="store_false",
        default=None,
        help="run the toolkit's own engine for each scenario of the optimisation",
    )
    group.add_argument(
        "--exact",
        action="store_true",
        default=None,
        help="calculate spot by spot in place of beam tables; far slower",
    )
    group.add_argument(
        "--limit-hot-spots",
        action=BooleanOptionalAction,
        help="keep the hottest 0.1 cc down (default: on, except with your own objectives)",
    )


def _physics(parser: Any) -> None:
    parser.add_argument("--machine", metavar="FILE", help=f"{_MACHINE_FILES} (default: generic)")
    parser.add_argument(
        "--calibration", type=Path, metavar="FILE", help="a table of HU and relative stopping power"
    )
    parser.add_argument("--rbe", type=number({}), help="a constant RBE (default: 1)")


def _imported(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("plans and doses from another system")
    group.add_argument("--plan", type=Path, metavar="RN.dcm", help="an RT Ion Plan for the case")
    group.add_argument(
        "--reference-dose",
        type=Path,
        nargs="+",
        action="extend",
        metavar="RD.dcm",
        help="RT Doses to compare with, of the plan or of its beams",
    )
    group.add_argument(
        "--gamma",
        type=lambda text: re.split("[,/]", text),
        metavar="PERCENT,MM",
        help="the criteria of that comparison (default: 3,2)",
    )


def _imported_case(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("with --plan")
    group.add_argument("--target", metavar="NAME", help="the target, where the case has several")
    _physics(group)
    _series(group)


def _images(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("other images of the patient")
    lists: dict[str, Any] = {"type": paths, "action": "extend", "metavar": "A,B"}
    group.add_argument("--images", **lists, help="cases, 4DCTs or image files")
    group.add_argument("--phases", **lists, help="only these of a 4DCT, such as 20%%,50%%")
    group.add_argument(
        "--fields", **lists, help="a displacement field for each, in place of registration"
    )
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    group.add_argument("--align-rigidly", **switch, help="first align each with the planning CT")
    group.add_argument(
        "--share-errors", **switch, help="deal the errors out among them, in place of all for each"
    )


def _let(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("LET and variable RBE, which are read but not optimised")
    group.add_argument("--let", action="store_true", default=None, help="add the dose-averaged LET")
    group.add_argument(
        "--variable-rbe",
        dest="alpha_beta_gy",
        nargs="?",
        const=USUAL_ALPHA_BETA_GY,
        type=number(GRAY),
        metavar="GY",
        help="add McNamara's RBE too, for this alpha over beta (%(const)g if no number follows)",
    )


def _search(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("searches, which optimise several times")
    group.add_argument(
        "--meet-goals",
        action="store_true",
        default=None,
        help="find the objectives that meet the goals, in the order given",
    )
    group.add_argument(
        "--match-coverage",
        nargs="?",
        const=USUAL_COVERAGE_PERCENT,
        type=number(PERCENT),
        metavar="PERCENT",
        help="optimise again until the target's worst D98 is this (%(const)g if no number follows)",
    )


def _courses(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("whole courses, which give each goal's probability")
    group.add_argument("--courses", type=int, metavar="N", help="how many to simulate")
    group.add_argument(
        "--systematic-mm",
        type=sizes(MILLIMETRES),
        metavar="SD",
        help="their setup error: one value or three (default: from the plan's margin)",
    )
    group.add_argument(
        "--range-sd-percent", type=number(PERCENT), metavar="SD", help="their range error"
    )
    group.add_argument("--seed", type=int, help="for all that is drawn at random (default: 0)")


def _evaluation(parser: ArgumentParser) -> None:
    parser.add_argument(
        "subject", metavar="DIR", help="the output of plan or compare; with --plan, a case"
    )
    parser.add_argument(
        "--dose-gy", type=number(GRAY), metavar="D", help="the prescription (default: the plan's)"
    )
    parser.add_argument("--preset", action="store_true", help="14 shifts x 2 range errors")
    parser.add_argument("--random", type=int, metavar="N", help="N Gaussian errors")
    parser.add_argument(
        "--scenarios",
        metavar="MODEL",
        help="wcScen, impScen, rndScen, or a file with a [scenarios] table",
    )
    _errors(parser, "the plan's", "the plan's; 3.5 for --preset if it has none", "the plan's")
    parser.add_argument(
        "--config",
        type=Path,
        metavar="plan.toml",
        help="a settings file for what evaluate has flags for, except the scenarios",
    )
    _eval_mm(parser, "the run's")
    _equal_coverage(parser)


def _output(default: str | None) -> Callable[[ArgumentParser], None]:
    def add(parser: ArgumentParser) -> None:
        shown = default or "DIR/evaluation"
        parser.add_argument(
            "--out",
            type=Path,
            default=default,
            metavar="DIR",
            help=f"the folder to write (default: {shown})",
        )
        parser.add_argument("--overwrite", action="store_true", help="replace an earlier run there")

    return add


def _cluster(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run the scenario calculations on this Dask scheduler",
    )
