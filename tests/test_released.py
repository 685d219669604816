"""A program written against a release keeps working.

``support/released.json`` was made from the latest release. Whatever is taken out of it has an
upgrade step in ``CHANGELOG.md``.
"""

import inspect
import json
from operator import attrgetter

import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.cli.parser import build_parser
from scenmargin_plugin.runs.results_schema import SCHEMA
from scenmargin_plugin.settings.settings import Settings, keys_for

from support import ROOT

RELEASED = json.loads((ROOT / "tests" / "support" / "released.json").read_text("utf-8"))


def test_names_and_flags_are_still_there():
    assert set(RELEASED["names"].split()) <= set(sm.__all__)
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= set(commands[command]._option_string_actions)


def test_settings_keep_their_defaults():
    assert RELEASED["settings"].items() <= Settings().model_dump(mode="json").items()


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds_to_the_same_arguments(name):
    then = inspect.signature(eval(f"lambda {RELEASED['signatures'][name][1:-1]}: None")).parameters
    now = inspect.signature(attrgetter(name)(sm))
    ordered = [p.name for p in then.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert now.bind(*ordered).arguments == dict(zip(ordered, ordered, strict=True))
    # An argument may have become a setting, which then has its default.
    settings = {key: getattr(Settings(), key) for _, key in keys_for(name)}
    for old in then.values():
        new = now.parameters.get(old.name)
        if new is None:
            assert (old.kind, old.default) == (old.KEYWORD_ONLY, None)
            assert old.name in settings
        elif old.name in settings and new.default is None and old.default is not None:
            assert tuple(settings[old.name]) == old.default
        else:
            assert new.kind == old.kind
            assert old.default in (old.empty, ..., new.default)
    required = {p.name for p in now.parameters.values() if p.default is p.empty}
    assert required <= {p.name for p in then.values() if p.default is p.empty}


def test_nothing_is_pinned_that_the_manual_does_not_show():
    manual = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    names = [
        *RELEASED["names"].split(),
        *RELEASED["settings"],
        *" ".join(RELEASED["flags"].values()).split(),
    ]
    names += [name.split(".")[-1] for name in RELEASED["signatures"]]
    assert [name for name in names if name not in manual] == []


def test_the_schema_of_the_results_names_every_field():
    for record in SCHEMA.values():
        read = [record.renamed.get(name, name) for name in record.stored.split()]
        assert read == list(inspect.signature(record.kind).parameters)
