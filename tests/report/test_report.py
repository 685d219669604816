import base64
import csv
import io
import json
import os
import re
import shutil
import warnings
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from plotly.offline import get_plotlyjs

import scenmargin_plugin as sm
from scenmargin_plugin.report import page
from scenmargin_plugin.report.style import make_legible
from scenmargin_plugin.report.tables import decision_rows
from scenmargin_plugin.report.verdict import Verdict

from support import BOX

pytestmark = pytest.mark.pictures

ODD = "<b>=1+1$"
FORMULA = "=_$x^{$ 脳幹"


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "odd.toml").write_text(
        BOX.read_text().replace("CTV", ODD).replace("Cord", FORMULA), "utf-8"
    )
    goals = [f"{ODD} D98 >= 70%", f"{FORMULA} nominal max <= 1 Gy"]
    return folder / "out", sm.compare(
        folder / "odd.toml", ["beam_specific_margin", "COWC"], goals=goals, out=folder / "out"
    )


def test_names_stay_text_in_the_page_the_plots_and_the_tables(compared):
    out, results = compared
    html = (out / "report.html").read_text("utf-8")
    assert len(html.encode()) < 15e6
    html = html.replace(get_plotlyjs(), "")
    assert "<b>" not in html
    assert "&lt;b&gt;=1+1$" in html
    assert not re.search(r'(src|href)="(?!data:)', html)
    for picture in re.findall(r"svg\+xml;base64,([^\"]+)", html)[:2]:
        texts = {node.text for node in ElementTree.fromstring(base64.b64decode(picture)).iter()}
        assert {ODD, FORMULA} <= texts
    with (out / "metrics.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["structure"] for row in rows} == {ODD, f"'{FORMULA}", "Body", ""}
    listed = [
        float(r["value"])
        for r in rows
        if (r["plan"], r["structure"], r["index"]) == ("worst_case", ODD, "D98")
    ]
    stored = json.loads((out / "result.json").read_text("utf-8"))["plans"]["worst_case"]["table"][
        ODD
    ]["D98"]
    assert listed == pytest.approx(results.plans["worst_case"].indices[ODD]["D98"])
    assert stored["worst"] == pytest.approx(min(listed))


@pytest.mark.parametrize(
    ("doses", "words", "ending"),
    [
        ((50, 50.1, 50), "All plans meet every goal; the plans cover {} alike", "20 % below a."),
        ((40, 50, 50), "All plans but a meet every goal; a covers {} least", "11 % below c."),
        ((40, 41, 50), "Only c meets every goal; c covers {} best", "against 40.0 for a)."),
        ((30, 40, 40), "No plan meets every goal; a covers {} least", "20 % below a."),
    ],
)
def test_the_verdict_says_how_plans_differ(compared, doses, words, ending):
    results = compared[1]
    plan = results.plans["worst_case"]
    plans = {
        name: replace(
            plan, indices={ODD: {"D98": np.array([60, gy])}}, integral_outside_gy_l=[cost]
        )
        for name, gy, cost in zip("abc", doses, (10, 8, 9), strict=True)
    }
    sentence = Verdict.of(replace(results, plans=plans, goals=results.goals[:1])).sentence
    assert sentence.startswith(words.format(ODD))
    # Only plans that do as well on the goals are compared by their dose to healthy tissue.
    assert sentence.endswith(
        "b gives healthy tissue the least dose, " * ("below" in ending) + ending
    )


@pytest.mark.parametrize(("rbe", "unit"), [(1, "Gy"), (1.1, "Gy(RBE)")])
def test_every_dose_in_the_table_has_the_same_unit(compared, rbe, unit):
    rows = decision_rows(replace(compared[1], rbe=rbe))
    assert set(re.findall(r"Gy(?:\(RBE\))?(?=[,)]| L)", str(rows))) == {unit}


def test_plots_draw_on_the_axis_given_with_units_and_one_scale(compared):
    results, axes = compared[1], iter(Figure().subplots(2, 3).flat)
    first, second = (
        sm.plots.dose_slice(next(axes), results, plan, "coronal") for plan in results.plans
    )
    assert first.get_clim() == second.get_clim()
    assert (first.axes.get_xlabel(), first.axes.get_ylabel()) == ("x (mm)", "z (mm)")
    # The dose is drawn where the target is, at x = -2 and y = 2 mm.
    axial = sm.plots.dose_slice(next(axes), results, "worst_case")
    left, right, bottom, top = axial.get_extent()
    rows, columns = axial.get_array().shape
    assert axial.get_array()[
        int((2 - bottom) / (top - bottom) * rows), int((-2 - left) / (right - left) * columns)
    ] == pytest.approx(60, abs=2)
    sm.plots.dvh_bands(ax := next(axes), results, structures=[ODD])
    assert (len(ax.lines), len(ax.collections), ax.get_xlabel()) == (2, 2, "Dose (Gy)")
    with pytest.raises(sm.InputError, match="no margin weights"):
        sm.plots.margin_weights(next(axes), results, "worst_case")


@pytest.mark.slow
def test_cubes_are_thinned_until_the_page_fits(compared, monkeypatch):
    whole = len(page.report_html(compared[1]).encode())
    monkeypatch.setattr(page, "MAX_BYTES", whole - 1000)
    thinned = page.report_html(compared[1])
    assert len(thinned.encode()) < whole - 1000
    assert "Voxels are 4 mm, thinned" in thinned


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on the path")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1300,1900"
    for flag in [*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('chromium')}"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


class Page:
    def __init__(self, driver, path):
        from selenium.webdriver import ActionChains
        from selenium.webdriver.support.wait import WebDriverWait

        self.driver, self.run, self.mouse = driver, driver.execute_script, ActionChains(driver)
        self.wait = lambda check: WebDriverWait(driver, 60, 0.1).until(lambda _: check())
        driver.get(path.as_uri())
        self.wait(lambda: self.run("return document.body.classList.contains('ready')"))

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def choose(self, menu, value):
        self.find(f"#{menu} [value='{value}']").click()

    def readout(self):
        """Return the dose that is shown, and its place."""
        found = re.match(r"(\S+) Gy.* at \((.*?)\) mm", self.find("#readout").text)
        return float(found[1]), np.array(found[2].split(","), float)


@pytest.fixture
def opened(chromium, compared):
    yield Page(chromium, compared[0] / "report.html")
    assert not [line for line in chromium.get_log("browser") if line["level"] == "SEVERE"]


@pytest.mark.slow
def test_the_page_opens_on_the_verdict_offline_and_prints(opened):
    run = opened.run
    assert opened.find("h2").text.startswith("Verdict by pencil beam")
    assert opened.find("#sentence").text.startswith("No plan meets every goal;")
    cells = run("return [...document.querySelectorAll('#goals tbody td')].map(td => td.className)")
    assert cells == ["met", "met", "missed", "missed"]
    assert ODD in opened.find("#goals").text
    assert run("return document.querySelectorAll('b, details[open]').length") == 0
    assert run("return [...document.images].map(image => image.naturalWidth > 300)") == [True] * 7
    assert run("return performance.getEntriesByType('resource').length") == 0
    assert run("return document.documentElement.scrollWidth <= innerWidth")
    pdf = base64.b64decode(opened.driver.print_page())
    assert len(re.findall(rb"/Type /Page\b", pdf)) <= 2


@pytest.mark.slow
def test_the_viewer_reads_the_plans_own_doses(opened, compared):
    results = compared[1]
    (first, second), grid = results.plans.values(), results.grid

    def assert_reads(cube):
        dose, place = opened.readout()
        x, y, z = np.rint((place - grid.origin_mm) / grid.spacing_mm).astype(int)
        assert dose == pytest.approx(cube[z, y, x], abs=0.11)
        return dose, place

    _, centre = assert_reads(first.dose)
    # Right is the patient's left, and up is anterior or superior.
    for plane, signs in (("axial", (1, -1, 0)), ("coronal", (1, 0, 1)), ("sagittal", (0, 1, 1))):
        opened.mouse.move_to_element_with_offset(opened.find(f"#{plane}"), 70, -70).perform()
        opened.wait(lambda signs=signs: (np.sign(opened.readout()[1] - centre) == signs).all())
        assert_reads(first.dose)
    pointed = opened.readout()[1]
    opened.mouse.click().perform()
    opened.wait(lambda: opened.find("#axial-place").text == f"z = {pointed[2]:.0f} mm")

    opened.choose("plan", 1)
    opened.choose("dose", "minimum")
    opened.find("#coldest").click()
    coldest = second.minimum[results.structures[ODD].mask()].min()
    assert assert_reads(second.minimum)[0] == pytest.approx(coldest, abs=0.06)
    for dose, cube in (("maximum", second.maximum), ("minus 0", second.dose - first.dose)):
        opened.choose("dose", dose)
        opened.find("#hottest").click()
        assert assert_reads(cube)[0] == pytest.approx(cube.max(), abs=0.11)


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_the_viewer_shows_what_the_pencil_beam_misses(chromium, tmp_path):
    quick = {"mode": "nominal", "spot_mm": 12, "goals": "CTV nominal mean >= 90%"}
    plan = sm.plan(BOX, monte_carlo=True, out=tmp_path, **quick).plans["nominal"]
    opened = Page(chromium, tmp_path / "report.html")
    assert "pencil beam: " in opened.find("#goals").text
    shown = {
        "pencil_beam_dose": plan.pencil_beam_dose,
        "correction": plan.dose - plan.pencil_beam_dose,
    }
    for dose, cube in shown.items():
        opened.choose("dose", dose)
        opened.find("#hottest").click()
        assert opened.readout()[0] == pytest.approx(cube.max(), abs=0.11)


@pytest.mark.slow
def test_dvhs_switch_and_give_their_values_on_hover(opened, compared):
    def names():
        return opened.run("return dvh.data.filter(trace => trace.name).length")

    assert names() == 6
    opened.find("label:nth-child(3) [name=structure]").click()
    opened.find("label:nth-child(2) [name=curve]").click()
    assert names() == 2
    d50 = compared[1].plans["beam_specific_margin"].indices[ODD]["D50"][0]
    x, y = opened.run(
        "const {xaxis: x, yaxis: y} = dvh._fullLayout;"
        f"return [x._offset + x.l2p({d50}) - 570, y._offset + y.l2p(50) - 220]"
    )
    opened.mouse.move_to_element_with_offset(opened.find("#dvh"), round(x), round(y)).perform()
    opened.wait(lambda: opened.run("return dvh.querySelector('.hovertext')"))
    text = opened.run("return dvh.querySelector('.hovertext').textContent")
    assert text.startswith(f"{ODD}, beam_specific_marginD")
    assert float(re.search(r": (\S+) Gy", text)[1]) == pytest.approx(d50, abs=0.05)


@pytest.mark.slow
def test_a_narrow_window_still_shows_the_highest_doses(opened):
    size = opened.driver.get_window_size()
    try:
        opened.driver.set_window_size(800, size["height"])
        opened.wait(lambda: opened.run("return dvh._fullLayout.width") < 800)
        assert opened.run("return dvh.parentElement.scrollWidth - dvh.clientWidth") == 0
    finally:
        opened.driver.set_window_size(**size)


def test_a_name_in_another_script_finds_its_font():
    figure = Figure()
    figure.suptitle("\u810a\u9ad3 CTV")
    if not any(
        get_font(font.fname).get_char_index(0x810A)
        for font in fontManager.ttflist
        if "Last" not in font.name
    ):
        pytest.skip("no font for Chinese is installed")
    make_legible(figure)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Of a missing glyph.
        figure.savefig(io.BytesIO())
