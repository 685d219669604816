"""The rooms depend one way, and the manual names all that is public."""

import ast
import re
from collections import Counter

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli.parser import build_parser
from scenmargin_plugin.settings.settings import KEYS, command_flags

from support import ROOT

PACKAGE = ROOT / "src" / "scenmargin_plugin"
ROOMS = [
    "text",
    "runtime",
    "model",
    "physics",
    "dose",
    "objectives",
    "solver",
    "toolkit",
    "io",
    "settings",
    "study",
    "evaluation",
    "report",
    "runs",
    "planning",
    "paper",
]
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(file):
    """Yield the libraries that a file imports, and with a leading dot the rooms."""
    for node in ast.walk(SOURCES[file]):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, file.count("/") + 1):
            yield "." * bool(node.level) + (node.module or "").split(".")[0]


def importing(name):
    return {file for file in SOURCES if name in imports(file)}


def test_the_rooms_are_those_that_the_manual_lists():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE) == [*ROOMS, "cli"]
    assert {file.split("/")[0] for file in SOURCES if "/" in file} == {*ROOMS, "cli"}


@pytest.mark.parametrize("room", ROOMS[1:])
def test_no_room_imports_a_later_one(room):
    earlier = tuple(f"{name}/" for name in ROOMS[: ROOMS.index(room)])
    assert importing(f".{room}")
    assert not [file for file in importing(f".{room}") if file.startswith(earlier)]


def test_only_the_adapter_and_the_loaders_import_the_toolkit():
    outside = {file for file in importing("pyRadPlan") if not file.startswith("toolkit/")}
    assert outside == {"io/cases.py", "io/matrad/objectives.py", "io/matrad/reader.py"}
    assert not [file for file in importing(".toolkit") if file.startswith(("evaluation", "report"))]


def test_only_the_adapter_reads_a_toolkit_plan():
    reading = {
        file
        for file, tree in SOURCES.items()
        for node in ast.walk(tree)
        if getattr(node, "attr", "") in ("prop_opt", "prop_stf", "prop_dose_calc", "vois")
    }
    assert {file for file in reading if not file.startswith("toolkit/")} == {"io/cases.py"}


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
        assert "scenmargin_plugin." not in path.read_text("utf-8")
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


def test_one_name_means_one_type():
    """A type is a class, or an alias such as ``Dose = Annotated[...]``."""
    defined = [
        node.name if isinstance(node, ast.ClassDef) else getattr(node.targets[0], "id", "")
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef | ast.Assign)
    ]
    names = Counter(name for name in defined if re.match("[A-Z][a-z]", name))
    assert len(names) > 200
    assert [name for name in names if names[name] > 1] == []


def test_a_variable_is_named_for_what_it_holds():
    names = {
        (path.name, getattr(node, "id", None) or getattr(node, "arg", None))
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    }
    assert ("pipeline.py", "study") in names
    assert not [file for file, name in names if name and "own" in name.split("_")]
