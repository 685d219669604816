import base64
import csv
import io
import json
import os
import re
import shutil
import warnings
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font

import scenmargin_plugin as sm
from scenmargin_plugin.report.fonts import make_legible

from support import BOX

ODD = "<b>=1+1$"
FORMULA = "=_$x^{$ 脳幹"


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "odd.toml").write_text(
        BOX.read_text().replace("CTV", ODD).replace("Cord", FORMULA), "utf-8"
    )
    goals = [f"{ODD} D98 >= 90%"]
    return folder / "out", sm.compare(
        folder / "odd.toml", ["beam_specific_margin", "COWC"], goals=goals, out=folder / "out"
    )


def test_names_stay_text_in_the_page_the_plots_and_the_tables(compared):
    out, results = compared
    page = (out / "report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "&lt;b&gt;=1+1$" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for picture in re.findall(r"base64,([^\"]+)", page)[:2]:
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
def test_the_page_in_a_real_browser(compared, tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on the path")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in [*flags.split(), f"user-data-dir={tmp_path}", "window-size=1300,900"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.get((compared[0] / "report.html").as_uri())
        run = browser.execute_script
        assert (
            run("return [...document.images].map(image => image.naturalWidth > 300)") == [True] * 7
        )
        assert run("return document.querySelector('h2').textContent") == "Decision table"
        assert f"{ODD} D98, nominal (Gy)" in run(
            "return document.getElementById('decision').innerText"
        )
        assert run("return document.querySelectorAll('b, script').length") == 0
        assert run("return performance.getEntriesByType('resource').length") == 0
        assert run("return document.documentElement.scrollWidth <= innerWidth")
        assert not browser.get_log("browser")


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
