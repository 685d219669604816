"""The layers depend one way, and the manual names all that is public."""

import ast
import re
from collections import Counter

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli.parser import build_parser
from scenmargin_plugin.settings.settings import KEYS, command_flags

from support import ROOT

PACKAGE = ROOT / "src" / "scenmargin_plugin"
LAYERS = [
    "core",
    "beams",
    "machines",
    "images",
    "dose",
    "monte_carlo",
    "criteria",
    "modes",
    "solve",
    "evaluation",
    "toolkit",
    "dicom",
    "cases",
    "report",
    "study",
    "measure",
    "runs",
    "optimise",
    "paper",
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


def test_the_reference_names_the_whole_public_surface():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    for name in [*sm.__all__, *sm.plots.__all__]:
        assert name.startswith("__") or re.search(rf"`{name}\b", reference), name


def test_the_command_line_uses_public_names_alone():
    used = set()
    for path in (PACKAGE / "cli").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                used |= {node.module or alias.name for alias in node.names}
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "sm":
                used.add(node.attr)
        assert not [name for name in imports(path) if name.startswith("scenmargin_plugin.")]
    assert {"plan", "command_flags"} <= used <= set(sm.__all__)


def test_the_manual_names_every_flag():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    named = set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", manual)) | {"-h"}
    commands = build_parser()._subparsers._group_actions[0].choices
    assert {flag for each in commands.values() for flag in each._option_string_actions} <= named


def test_the_table_of_settings_has_each_key_beside_its_flag():
    page = (ROOT / "docs" / "settings.md").read_text("utf-8").partition("\n## ")[0]
    rows = [
        [re.findall(r"`([\w-]+)`", cell) for cell in line.split("|")[1:3]]
        for line in page.splitlines()
        if line.startswith("| `")
    ]
    flags = {key: named for keys, named in rows for key in keys}
    assert flags.keys() == KEYS
    for command in ("plan", "compare", "evaluate"):
        for _, key, _, flag in command_flags(command):
            assert set(flag.names or [f"--{key.replace('_', '-')}"]) <= set(flags[key])


def test_one_name_means_one_class():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name in names if names[name] > 1] == []


def test_a_variable_is_named_for_what_it_holds():
    names = {
        (path.name, getattr(node, "id", None) or getattr(node, "arg", None))
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    }
    assert ("pipeline.py", "study") in names
    assert not [file for file, name in names if name and "own" in name.split("_")]
