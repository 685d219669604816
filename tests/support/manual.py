"""The manual's code blocks, and how each kind is run."""

import contextlib
import io
import re
import runpy
import shlex
import sys
from argparse import ArgumentParser
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pytest

from scenmargin_plugin.cli import main

from . import ROOT, unpacked

DOCS, SHIPPED = ROOT / "docs", ROOT / "docs" / "examples"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]

_BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?(?:e[+-]\d+)?")

#: `.ci/run` does the installing and the testing itself.
_INSTALLING = re.compile(r"python -m venv .*? && \.venv/bin/pip .*? && \.venv/bin/(pytest$)?")


class Block(NamedTuple):
    #: The file that it shows, which the text before it must end with.
    file: str
    language: str
    text: str


def blocks_of(page):
    """Return all but Sphinx's directives."""
    found = map(Block._make, _BLOCK.findall(page.read_text("utf-8")))
    return [block for block in found if not block.language.startswith("{")]


def follow(page):
    """Do what a page says, in the current folder. Return the names that its scripts have made."""
    names, printed = {}, ""
    for file, language, text in blocks_of(page):
        if language == "text":
            assert_shown(text, printed)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(text, names)
            printed = stream.getvalue()
        elif language == "sh":
            *_, printed = map(_run, text.replace("\\\n", "").splitlines())
        elif not (SHIPPED / file).exists():
            with Path(file).open("a", encoding="utf-8") as stream:
                stream.write(text)
    return names


def assert_shown(shown, printed):
    """Lines of "..." stand for any. A number may be 0.5 % off, or 1 in its last digit.

    A statistical error is itself estimated from a few samples, so only its magnitude is compared.
    On another processor a Monte Carlo's plan takes other noise, so its numbers may be 2 % off.
    """
    printed, share = " ".join(printed.split()), 0.02 if "by Monte Carlo" in printed else 0.005
    for part in (" ".join(part.split()) for part in re.split(r"^\.\.\.$", shown, flags=re.M)):
        pattern = f"({_NUMBER.pattern})".join(map(re.escape, _NUMBER.split(part)))
        found = re.search(pattern, printed)
        assert found, f"{part}\nis not in\n{printed}"
        for number, theirs in zip(_NUMBER.finditer(part), found.groups(), strict=True):
            ours, digits = float(number[0]), len(number[0].partition(".")[2])
            is_error = part[: number.start()].endswith("± ")
            close = pytest.approx(
                ours, rel=0.75 if is_error else share, abs=1.001 * 10**-digits * bool(digits)
            )
            assert float(theirs) == close, f"{part}\nis now\n{found[0]}"


def _run(command):
    if not (command := _INSTALLING.sub("", command)):
        return ""
    if command.startswith("python benchmarks/"):
        return parse_only(*shlex.split(command, comments=True)[1:])
    for name in set(re.findall(r"\bdcpt_[a-z]+", command)):
        if not Path(name).exists():
            unpacked(name, Path())
    program, *words = shlex.split(command, comments=True)
    assert program == "scenmargin"
    with contextlib.redirect_stdout(stream := io.StringIO()), contextlib.redirect_stderr(stream):
        status = main(words)
    assert status == 0, f"{command}\n{stream.getvalue()}"
    return stream.getvalue()


def parse_only(script, *words):
    """A benchmark takes up to hours, so it is stopped once it has accepted its arguments."""
    parse = ArgumentParser.parse_args

    def parse_and_stop(parser):
        parse(parser, words)
        sys.exit(0)

    with (
        patch.object(ArgumentParser, "parse_args", parse_and_stop),
        patch.object(sys, "path", [str(ROOT / "benchmarks"), *sys.path]),
        pytest.raises(SystemExit, match=r"^0$"),
    ):
        runpy.run_path(str(ROOT / script), run_name="__main__")
    return ""
