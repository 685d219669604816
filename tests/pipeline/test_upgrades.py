"""What was stored with an earlier release keeps its meaning."""

import json
import zipfile

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.runs.reader import read_study
from scenmargin_plugin.settings.upgrades import upgraded_record
from scenmargin_plugin.study.opening import open_case
from scenmargin_plugin.toolkit.scenarios.sets import scenario_set
from scenmargin_plugin.toolkit.scenarios.tables import scenario_model

from support import BOX, ROOT, as_objects


@pytest.mark.parametrize("version", range(1, 9))
def test_no_stored_run_takes_up_the_toolkits_new_defaults(version, tmp_path):
    zipfile.ZipFile(ROOT / "tests" / "support" / f"format{version}.zip").extractall(tmp_path)
    stored = {
        path.parent: json.loads(path.read_text("utf-8")) for path in tmp_path.rglob("result.json")
    }
    runs = {
        folder: run["settings"] for folder, run in stored.items() if run["kind"] != "evaluation"
    }
    assert runs
    for folder, settings in runs.items():
        study = read_study(folder)
        assert (study.rbe, study.setup.fractions_in_dose) == (
            settings["rbe"],
            settings["fractions"],
        )
        in_vacuum = not study.setup.engine.densities.counts_outside
        assert in_vacuum is not settings.get("count_outside", False)


@pytest.mark.parametrize(
    ("text", "engine", "p_norm"),
    [
        ("fast = true\nexact = false\nexponent = 10.0", "scenarios_fast", 10),
        ("exact = 'false'", "scenarios_fast", 10),
        ("Exact = true\nexponent = 25", "scenarios_direct", 25),
        ("fast = false\nmax_approximation = 'pnorm'", "scenarios_stock", None),
        ("exact = true\nradiation = 'Photons'", "scenarios_stock", 10),
    ],
)
def test_a_settings_file_keeps_its_engine_and_its_exponent(tmp_path, text, engine, p_norm):
    (tmp_path / "plan.toml").write_text(text)
    *_, pln = as_objects(BOX, tmp_path / "plan.toml")
    assert (pln.prop_dose_calc["engine"], pln.prop_opt.get("p_norm")) == (engine, p_norm)


def test_a_settings_file_keeps_its_grid_of_scenarios(tmp_path):
    (tmp_path / "plan.toml").write_text(
        "[scenarios]\nmodel = 'impScen'\nnum_of_setup_grid_points = 5"
    )
    assert len(open_case(BOX, tmp_path / "plan.toml", {}).scenarios) == 1 + 12 + 8


def test_a_run_on_random_scenarios_keeps_those_that_were_drawn():
    """The last scenario is as release 0ba7445 lists it."""
    model = {"model": "rndScen", "n_samples": 4, "seed": 7, "shift_sd": [1, 2, 3]}
    record = upgraded_record(
        {"exponent": 10, "scenarios": model, "rotation_deg": 2, "random_mm": 1}
    )
    last = scenario_set(scenario_model(record["scenarios"])).scenarios[-1]
    truth = [
        0.695303,
        -2.688429,
        -1.372847,
        -0.066543,
        -1.289538,
        0.226618,
        -3.060272,
        -0.955507,
        1.0,
    ]
    assert np.hstack((last.row, last.rotation_deg, last.random_mm)) == pytest.approx(
        truth, abs=1e-6
    )
    assert upgraded_record(record) == record


def test_the_keywords_that_have_gone_are_refused_by_name():
    with pytest.raises(sm.InputError, match="Unknown setting 'exact'"):
        sm.plan(BOX, exact=True)
