"""Judging by Monte Carlo, on a small tumour in lung."""

import csv
import json
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.stats import f

import scenmargin_plugin as sm
from scenmargin_plugin.dose.engine import DoseEngine
from scenmargin_plugin.model.scenarios import NOMINAL

from support import BOX, ROOT
from support.lung import brute_force, only, write_case

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

COVERAGE = "CTV D98 >= 95%"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Holds the case, the same in water, and a run that meets its goals by the pencil beam."""
    folder = tmp_path_factory.mktemp("lung")
    for name, hu in (("lung", -750), ("water", 0)):
        write_case(folder / f"{name}.toml", hu)
    sm.plan(folder / "lung.toml", meet_goals=True, out=folder / "run")
    return folder


@pytest.fixture(scope="module")
def judged(home):
    return sm.evaluate(home / "run", monte_carlo=True, out=home / "judged")


def assert_as_promised(goals, truths):
    """A bias of 0.5 % of the prescription, and three of the stated errors."""
    for goal, truth in zip(goals, truths, strict=True):
        assert goal["error"] < 0.003 * 60
        assert goal["value"] == pytest.approx(truth, abs=0.005 * 60 + 3 * goal["error"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"radiation": "helium"}, "cannot simulate helium"),
        ({"radiation": "photons"}, "cannot simulate photons"),
    ],
)
def test_what_it_cannot_simulate_is_refused_at_once(settings, words, monkeypatch):
    monkeypatch.setattr(DoseEngine, "place_spots", None)
    with pytest.raises(sm.InputError, match=words):
        sm.plan(BOX, monte_carlo=True, **settings)


@pytest.mark.slow
def test_each_verdict_and_dose_file_names_its_engine(home, judged):
    assert "Verdict by pencil beam: a quick look" in str(sm.open_run(home / "run"))
    assert "Verdict by Monte Carlo\n" in str(judged)
    for file, engine in (
        ("run/dose", "pencil beam"),
        ("judged/scenario_margin/minimum", "Monte Carlo"),
        ("judged/scenario_margin/pencil_beam_dose", "pencil beam"),
    ):
        assert sitk.ReadImage(home / f"{file}.nii.gz").GetMetaData("descrip").endswith(engine)


@pytest.mark.slow
def test_the_verdict_follows_the_monte_carlo_and_keeps_the_pencil_beams_beside_it(home, judged):
    (plan, goals), (before, promised) = only(judged), only(sm.open_run(home / "run"))
    assert (promised[0]["met"], goals[0]["met"]) == (True, False)
    assert [goal["pencil_beam"] for goal in goals] == pytest.approx([g["value"] for g in promised])
    assert plan.pencil_beam_dose == pytest.approx(before.dose, abs=1e-3)
    assert all(0 < goal["bias_percent"] < 0.5 for goal in goals)
    assert goals[0]["value"] == plan.indices["CTV"]["D98"].min()
    assert (plan.minimum <= plan.dose + 1e-3).all()
    for words in ("pencil beam", "estimated", "±", "MISSED"):
        assert words in str(judged)


@pytest.mark.slow
def test_values_and_estimates_are_those_of_simulating_the_scenarios(home, judged):
    plan, (low, high) = only(judged)
    indices = plan.indices["CTV"]
    # Those that may decide a goal, and a sample of the rest.
    picked = np.unique(
        [
            *indices["D98"].argsort()[:6],
            *indices["D2"].argsort()[-6:],
            *range(0, len(judged.scenarios), 9),
        ]
    )
    doses = brute_force(home / "run", [judged.scenarios[n] for n in picked], 6_000_000)
    d98, d2 = np.percentile(doses, (2, 98), axis=1)
    assert_as_promised([low, high], [d98.min(), d2.max()])
    assert 0 < sum(plan.monte_carlo["simulated"]) < len(judged.scenarios) / 2
    assert indices["D98"][picked] == pytest.approx(d98, abs=0.01 * 60)


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_the_stated_error_is_the_spread_over_seeds(home):
    goal, nominal = [COVERAGE, "CTV mean >= 90%"], {"scenarios": "nomScen", "eval_mm": 8}
    runs = [
        only(sm.evaluate(home / "run", monte_carlo=True, seed=seed, goals=goal, **nominal))[1]
        for seed in range(12)
    ]
    values, errors = (
        np.array([[g[key] for g in run] for run in runs]) for key in ("value", "error")
    )
    ratios = values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)
    low, high = f.ppf([0.001, 0.999], len(runs) - 1, 7 * len(runs))
    assert ((low < ratios) & (ratios < high)).all()


@pytest.mark.slow
def test_noise_does_not_bend_even_a_flat_dose(home, tmp_path):
    flat = {"objectives": [{"structure": "CTV", "type": "squared_deviation", "d_ref": 60}]}
    sm.plan(home / "water.toml", mode="nominal", monte_carlo=True, out=tmp_path / "run", **flat)
    goals = only(sm.evaluate(tmp_path / "run", monte_carlo=True, scenarios="nomScen"))[1]
    truth = np.percentile(brute_force(tmp_path / "run", [NOMINAL] * 4, 10**7).mean(0), (2, 98))
    assert np.ptp(truth) < 0.03 * 60
    assert_as_promised(goals, truth)


@pytest.mark.slow
def test_the_files_say_what_is_simulated_and_open_again(home, judged):
    stored = json.loads((home / "judged/result.json").read_text("utf-8"))
    ((name, record),) = stored["plans"].items()
    assert (stored["format_version"], record["goals"]) == (9, judged.goal_results(name))
    with (home / "judged/metrics.csv").open(encoding="utf-8-sig") as stream:
        kinds = {int(row["scenario"]): row["dose_by"] for row in csv.DictReader(stream)}
    assert [kind == "simulated" for kind in kinds.values()] == record["monte_carlo"]["simulated"]
    again = sm.open_run(home / "judged")
    assert str(again) == str(judged)
    assert np.array_equal(again.plans[name].pencil_beam_dose, judged.plans[name].pencil_beam_dose)


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_other_processes_give_the_same_numbers(home):
    here = sm.evaluate(home / "run", monte_carlo=True)
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        there = sm.evaluate(home / "run", monte_carlo=True, executor=executor)
    assert only(there)[1] == only(here)[1]
    assert np.array_equal(only(there)[0].dose, only(here)[0].dose)


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_every_kind_of_goal_and_output(home):
    goals = ["CTV nominal D98 >= 95%", "CTV vwmin D98 >= 95%", f"{COVERAGE} in 90%"]
    asked = {"goals": [*goals, "CTV V95% >= 98%"], "let": True, "courses": 100, "preset": True}
    (plan, found), (before, _) = (
        only(sm.evaluate(home / "run", monte_carlo=on, **asked)) for on in (True, False)
    )
    assert [goal["simulated"] for goal in found[:3]] == [True, False, False]
    assert all(goal["value"] < goal["pencil_beam"] and goal["error"] > 0 for goal in found)
    assert found[0]["value"] > found[2]["value"] > found[1]["value"]
    lets = (p.let_indices["CTV"]["LETd mean"] for p in (plan, before))
    assert next(lets) == pytest.approx(next(lets), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("few_protons")
def test_each_image_is_simulated(tmp_path):
    quick = {"mode": "nominal", "spot_mm": 10, "eval_mm": 6, "setup_mm": 0, "range_percent": 0}
    promised = sm.plan("lung", images="lung", phases="50", out=tmp_path, **quick)
    results = sm.evaluate(tmp_path, monte_carlo=True, scenarios="nomScen")
    (plan, _), moved = only(results), np.flatnonzero(promised.on_image(1))[0]
    assert plan.monte_carlo["simulated"] == [True, True]
    means, expected = (
        plan.indices["CTV"]["mean"],
        only(promised)[0].indices["CTV"]["mean"][[0, moved]],
    )
    assert means[1] < 0.97 * means[0]
    assert means == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_a_folder_of_format_7_opens_with_its_monte_carlo(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format7.zip") as archive:
        archive.extractall(tmp_path)
    (stored,) = json.loads((tmp_path / "run/result.json").read_text("utf-8"))["plans"].values()
    assert only(sm.open_run(tmp_path / "run"))[1] == stored["goals"]
    for again, then in zip(only(sm.evaluate(tmp_path / "run"))[1], stored["goals"], strict=True):
        assert again["value"] == pytest.approx(then["value"], abs=0.01 * 60)
        assert again["pencil_beam"] == pytest.approx(then["pencil_beam"], rel=1e-3)
