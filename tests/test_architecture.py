"""The layers depend one way, and the public surface changes only on purpose."""

import ast
import inspect
import re

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli.parser import build_parser

from support import ROOT

PACKAGE = ROOT / "src" / "scenmargin_plugin"
LAYERS = [
    "core",
    "beams",
    "machines",
    "images",
    "dose",
    "criteria",
    "modes",
    "solve",
    "evaluation",
    "toolkit",
    "dicom",
    "cases",
    "report",
    "runs",
    "workflow",
    "paper",
    "cli",
]


def imports(path):
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield node.module or ""


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    used = {name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)}
    assert used
    assert not {name.split(".")[0] for name in used} & set(LAYERS[LAYERS.index(layer) + 1 :])
    toolkit = {name for name in used if name.startswith("pyRadPlan")}
    if LAYERS.index(layer) < LAYERS.index("toolkit"):
        assert not toolkit
    if layer != "toolkit":
        assert not [name for name in toolkit if "._" in name]


def test_the_reference_names_the_whole_public_surface():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in [*sm.__all__, *sm.plots.__all__]:
        assert name.startswith("__") or re.search(rf"`{name}\b", reference), name


def test_the_manual_names_every_flag_and_setting():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {flag for command in commands.values() for flag in command._option_string_actions} - {
        "-h",
        "--help",
    }
    assert not [flag for flag in flags if flag not in manual]
    assert not [
        name for name in sm.workflow.settings.Settings.model_fields if f"`{name}`" not in manual
    ]


def test_released_signatures_hold():
    released = {
        "make_robust": "pln mode scenarios structures partial_volumes exponent rbe quantity fast",
        "load_case": "case series structure_set",
        "plan": "case out config overwrite executor settings",
        "compare": "case modes equal_coverage out config overwrite executor settings",
        "evaluate": "plan scenarios goals dose_gy equal_coverage out overwrite executor",
        "objective_function": "cst dij pln",
        "preset_scenarios": "setup_mm range_percent",
        "random_errors": "count setup_mm range_percent seed",
    }
    for name, arguments in released.items():
        assert [
            a for a in inspect.signature(getattr(sm, name)).parameters if a in arguments.split()
        ] == arguments.split()
