"""What a script can do with results, and with a stored run."""

import json
import pickle
import zipfile
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.evaluation.evaluator import Evaluator

from support import BOX, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

QUICK = {"spot_mm": 14, "eval_mm": 6, "setup_mm": 3, "directions": "axes"}


def assert_same(one, other):
    assert type(one) is type(other) or isinstance(one, np.generic)
    if isinstance(one, sitk.Image):
        assert (one.GetOrigin(), sitk.Hash(one)) == (other.GetOrigin(), sitk.Hash(other))
    elif is_dataclass(one):
        for field in (field for field in fields(one) if field.compare):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert list(one) == list(other)
        assert_same(list(one.values()), list(other.values()))
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=isinstance(one, np.ndarray))


def record(folder):
    stored = json.loads((folder / "result.json").read_text("utf-8"))
    return {key: stored[key] for key in stored if key != "inputs"}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    sm.export_phantom(BOX, out=folder / "case")
    more = {"dose_gy": 60, "courses": 5, "alpha_beta_gy": 3, "out": folder / "run"}
    return folder, sm.compare(folder / "case", ["nominal", "scenario_margin"], **more, **QUICK)


def test_a_stored_run_opens_as_it_was_without_a_dose_being_calculated(compared, monkeypatch):
    monkeypatch.delattr(Evaluator, "__init__")
    folder, results = compared
    assert_same(results, opened := sm.open_run(folder / "run"))
    assert str(opened) == results.summary()
    assert_same(results, pickle.loads(pickle.dumps(opened)))


@pytest.mark.slow
def test_results_write_the_folder_that_out_would_have(compared, tmp_path):
    folder, results = compared
    uids = {pydicom.dcmread(folder / "run/nominal/dicom/RN.dcm").SOPInstanceUID}
    for name, source in (("kept", results), ("opened", sm.open_run(folder / "run"))):
        source.write(tmp_path / name)
        assert record(tmp_path / name) == record(folder / "run")
        uids.add(pydicom.dcmread(tmp_path / name / "nominal/dicom/RN.dcm").SOPInstanceUID)
    assert len(uids) == 3
    assert sm.evaluate(tmp_path / "opened").goal_results("nominal") == results.goal_results(
        "nominal"
    )
    with pytest.raises(sm.InputError, match="exists already"):
        results.write(tmp_path / "kept")
    with pytest.raises(sm.InputError, match="only write_report"):
        replace(results, plans={"nominal": results.plans["nominal"]}).write(tmp_path / "part")


@pytest.mark.slow
def test_an_evaluation_opens_and_writes_its_report(compared, tmp_path, capsys):
    assert main(["evaluate", str(compared[0] / "run"), "--random=2", f"--out={tmp_path}"]) == 0
    opened = sm.open_run(tmp_path)
    assert capsys.readouterr().out.startswith(f"{opened}\nReport: ")
    assert_same(opened.ct_image, compared[1].ct_image)
    opened.write_report(tmp_path / "again.html")
    assert opened.goals[0].text.replace(">", "&gt;") in (tmp_path / "again.html").read_text("utf-8")
    with pytest.raises(sm.InputError, match="exists already"):
        opened.write_report(tmp_path / "report.html")
    (tmp_path / "results.npz").write_bytes(b"PK")
    with pytest.raises(sm.InputError, match=r"results\.npz is missing or damaged"):
        sm.open_run(tmp_path)


@pytest.mark.slow
def test_a_run_of_format_5_opens_with_the_figures_that_it_was_stored_with(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format5.zip") as archive:
        archive.extractall(tmp_path)
    stored, opened = record(tmp_path), sm.open_run(tmp_path)
    assert opened.goal_results("scenario_margin") == stored["plans"]["scenario_margin"]["goals"]
    assert opened.dose_levels == {"Boost": "Boost", "CTV": "CTV only"}
    opened.write_report(tmp_path / "again.html")
    again = sm.evaluate(tmp_path)
    for now, then in zip(
        *(r.goal_results("scenario_margin") for r in (again, opened)), strict=True
    ):
        assert (now["goal"], now["value"]) == (then["goal"], pytest.approx(then["value"], rel=0.01))


def test_a_run_without_stored_results_is_calculated_again_with_a_notice(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "support" / "format2.zip") as archive:
        archive.extractall(tmp_path)
    with pytest.warns(sm.Notice, match="calculated again"):
        assert list(sm.open_run(tmp_path).plans) == list(record(tmp_path)["plans"])


def test_inspect_gives_what_the_command_prints(capsys, tmp_path):
    found = sm.inspect(BOX, write_config=tmp_path / "plan.toml", gantry=[10, 20], rbe=1.1)
    assert (found.size, found.spacing_mm) == ((30, 28, 22), (4, 4, 4))
    assert found.structures["Cord"] == ("OAR", 4 * 3 * 8, pytest.approx(96 * 0.064), 1)
    assert "gantry = [10.0, 20.0]" in (tmp_path / "plan.toml").read_text("utf-8")
    assert main(["inspect", str(BOX)]) == 0
    assert capsys.readouterr().out == f"{found}\n"
