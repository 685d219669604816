"""Every private name of the toolkit's that the plugin uses. Each is a cost of a newer release."""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pyRadPlan
import pytest
from pyRadPlan.dij import Dij
from pyRadPlan.dose.engines import ParticleHongPencilBeamEngine

from support import ROOT

PACKAGE = ROOT / "src" / "scenmargin_plugin"

USED = {
    # What the base classes demand of a subclass.
    "toolkit/engines/base.py": "_calc_dose",
    "toolkit/problem/robust.py": "_solve",
    "toolkit/problem/solvers.py": "_callback _solve_problem",
    "toolkit/scenarios/models.py": "_generate",
    # `ParameterMetadata`, which no public module exports.
    "toolkit/objectives/classes.py": "_objective",
    # To calculate a result's beams in one pass, under keys that end in `_beam`.
    "toolkit/engines/dij.py": "_beam _result_arrays",
    # To run a stock engine without a matrix.
    "toolkit/engines/stock_source.py": "_calc_dose _calc_dose_direct",
}


@cache
def private_in(*files):
    return {
        name for file in files for name in re.findall(r"\b_[a-zA-Z]\w*", file.read_text("utf-8"))
    }


def toolkit_names_in(path):
    """A name counts if it is imported from the toolkit, if a class inherits it from there, or if
    it is taken from another object and the toolkit knows it."""
    tree, found = ast.parse(path.read_text("utf-8")), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyRadPlan"):
            found |= {*node.module.split("."), *(alias.name for alias in node.names)}
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls"):
            found.add(node.attr)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            found |= {part.value for part in node.args if isinstance(part, ast.Constant)}
    found -= {"_fields"}  # Of a named tuple.
    found -= set(re.findall(r"self\.(\w+)", ast.unparse(tree)))  # Of another object of its class.
    found &= private_in(*Path(pyRadPlan.__file__).parent.rglob("*.py"))
    for node in (node for node in tree.body if isinstance(node, ast.ClassDef)):
        module = import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        bases = [b for b in getattr(module, node.name).__mro__ if b.__module__.startswith("pyRad")]
        inherited = private_in(*(Path(inspect.getfile(base)) for base in bases))
        found |= inherited & set(re.findall(r"\w+", ast.unparse(node)))
    return found


def test_the_list_is_complete_and_holds_nothing_else():
    paths = PACKAGE.rglob("*.py")
    found = {path.relative_to(PACKAGE).as_posix(): toolkit_names_in(path) for path in paths}
    assert {file: names for file, names in found.items() if names} == {
        file: set(names.split()) for file, names in USED.items()
    }


@pytest.mark.parametrize(
    ("owner", "name", "arguments"),
    [
        (ParticleHongPencilBeamEngine, "_calc_dose", "ct cst stf"),
        (Dij, "_result_arrays", "intensity scenario_index beams"),
    ],
)
def test_private_methods_keep_their_signatures(owner, name, arguments):
    assert list(inspect.signature(getattr(owner, name)).parameters)[1:] == arguments.split()
