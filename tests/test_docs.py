"""The manual can be followed as it is written, and prints what it shows."""

import ast
import doctest
import re
import shutil

import pyRadPlan
import pytest
from matplotlib.figure import Figure

import scenmargin_plugin as sm

from support import ROOT
from support.manual import DOCS, PAGES, SHIPPED, assert_shown, blocks_of, follow

pytestmark = [
    pytest.mark.pictures,
    pytest.mark.monte_carlo,
    pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice"),
]

TUTORIAL, OBJECTIVES = DOCS / "tutorial.md", DOCS / "objectives.md"


def each_page(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


@pytest.fixture(scope="module")
def after_the_tutorial(tmp_path_factory):
    folder = shutil.copytree(SHIPPED, tmp_path_factory.mktemp("manual") / "examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        follow(TUTORIAL)
    return folder


@pytest.mark.slow
@each_page(page for page in PAGES if blocks_of(page) and page not in (TUTORIAL, OBJECTIVES))
def test_a_page_can_be_followed(page, after_the_tutorial, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(after_the_tutorial, tmp_path / "examples"))
    follow(page)


@pytest.mark.slow
def test_the_painted_dose_is_the_prescribed_one():
    names = follow(OBJECTIVES)
    target = names["cst"].vois[0].indices_numpy
    assert abs(names["dose"].ravel()[target] - names["painting"].ravel()[target]).mean() < 1


@pytest.mark.parametrize("printed", ["D98 56.8 met\nend", "D98 57.3 MISSED\nend", "D98 57.3 met"])
def test_other_output_is_noticed(printed):
    assert_shown(shown := "D98  57.2 met\n...\nend\n", "start D98 57.3 met\nmore\nend")
    with pytest.raises(AssertionError):
        assert_shown(shown, printed)


@each_page(PAGES)
def test_each_file_that_is_shown_is_named_and_used(page):
    blocks = blocks_of(page)
    for number, (file, language, text) in enumerate(blocks):
        if language not in ("sh", "python", "text"):
            assert file, f"A block of {language!r} needs its file's name before it."
            if (SHIPPED / file).exists():
                assert text == (SHIPPED / file).read_text("utf-8")
            else:
                assert any(file in later.text for later in blocks[number + 1 :])


@each_page(PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert not [link for link in links if not (page.parent / link).exists()]
    for file, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text("utf-8")):
        text = (page.parent / (file or page.name)).read_text("utf-8").lower()
        headings = re.findall(r"^#+ (.+)", text, re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in headings]


def test_the_api_page_has_every_public_function_and_class():
    listed = re.findall(r"\.\. auto\w+:: (?:\w+\.)*(\w+)", (DOCS / "api.md").read_text("utf-8"))
    assert set(sm.__all__) - set(listed) == {"DISCLAIMER", "__version__"}


def test_the_listed_messages_are_the_plugins():
    texts = [
        node.value
        for file in (ROOT / "src").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quoted = re.findall(r"^\| `(.+?)` \|", (DOCS / "messages.md").read_text("utf-8"), re.MULTILINE)
    parts = [part.strip() for message in quoted for part in message.split("…")]
    assert quoted
    assert not [part for part in parts if not any(part in text for text in texts)]


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 22_000


def public_functions():
    """Those of the API page, in its order."""
    page = (DOCS / "api.md").read_text("utf-8")
    for kind, name, members in re.findall(
        r"auto(\w+):: (?:\w+\.)*(\w+).*(?:\n +:members:(.*))?", page
    ):
        if kind == "function":
            yield getattr(sm, name)
        elif kind == "module":
            yield from (getattr(sm.plots, name) for name in sm.plots.__all__)
        else:
            owner = getattr(sm, name, sm.Results)
            yield from (getattr(owner, member) for member in members.replace(",", " ").split())


@pytest.mark.slow
def test_each_public_function_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SHIPPED, tmp_path / "examples"))
    names = vars(pyRadPlan) | vars(sm) | {"ax": Figure().subplots()}
    for function in public_functions():
        test = doctest.DocTestParser().get_doctest(
            function.__doc__, names, function.__name__, "", 0
        )
        assert test.examples, function
        assert not doctest.DocTestRunner(verbose=False).run(test, clear_globs=False).failed
        names = test.globs
