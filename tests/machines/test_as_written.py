"""Machine and goal files as matRad, MCsquare and spreadsheets write them."""

import numpy as np
import pytest

import scenmargin_plugin as sm
from scenmargin_plugin.io.calibration import read_calibration
from scenmargin_plugin.io.goal_file import read_goals
from scenmargin_plugin.physics.beams.shifter import Shifter
from scenmargin_plugin.report.tables import aligned
from scenmargin_plugin.study.prescription import Prescription
from scenmargin_plugin.text.messages import collecting_notices
from scenmargin_plugin.toolkit.machines.files import read_machine
from scenmargin_plugin.toolkit.machines.stock import built_in

from support import BOX
from support.machines import library_text, table_text, with_foci, write_machine, write_mat

pytestmark = pytest.mark.filterwarnings("ignore::scenmargin_plugin.Notice")

EMPTY = np.zeros((0, 0))


def read(path):
    with collecting_notices() as notices:
        return read_machine(path), " ".join(notices)


def test_each_focus_has_its_width(tmp_path):
    machine, said = read(path := write_mat(tmp_path / "m.mat", change=with_foci(1, 1.5), first=4))
    energy = machine.energies_mev[2]
    generic = built_in("protons").in_air(energy, 0, 0).variances[0, 0, 0]
    found = [machine.in_air(energy, focus, 0).variances[0, 0, 0] for focus in (0, 1)]
    assert found == pytest.approx([generic, 1.5**2 * generic])
    assert not said
    assert "Foci, by their sigma" in sm.inspect_machine(path)


@pytest.mark.parametrize(
    ("change", "meta", "words"),
    [
        (lambda row: {"offset": None, "range": None, "energySpectrum": None}, {}, ""),
        (lambda row: {"sigma": EMPTY, "LET": EMPTY, "MUdata": EMPTY}, {"LUTspotSize": None}, ""),
        (lambda row: {"energySpectrum": {"type": "discrete", "energy": [1, 2]}}, {}, ""),
        (lambda row: {"initFocus": row["initFocus"] | {"emittance": {"sigmaX": [3, 9]}}}, {}, ""),
        (lambda row: {"RBEtable": 1}, {"rippleFilter": 3}, "not used: RBEtable, rippleFilter"),
        (lambda row: {}, {"SAD": None, "SAD_x": 8000, "SAD_y": 12500}, "both, at 10000 mm"),
        (lambda row: {"sigma": np.nan * row["sigma"]}, {}, "finite sigma for each"),
        (lambda row: {"LET": 0 * row["LET"]}, {}, "no proper LET"),
        (lambda row: {"LET": row["LET"][:5]}, {}, "no proper LET"),
    ],
)
def test_optional_and_extra_fields_leave_the_dose_as_it_is(tmp_path, change, meta, words):
    machine, said = read(write_mat(tmp_path / "m.mat", change=change, meta=meta, first=4))
    found, right = (
        m.pencil(machine.energies_mev[3], Shifter()) for m in (machine, built_in("protons"))
    )
    assert found.doses == pytest.approx(right.doses)
    assert found.variances == pytest.approx(right.variances)
    assert found.depths_mm == pytest.approx(
        right.depths_mm,
        abs=abs(built_in("protons").data.pb_kernels[machine.energies_mev[3]].offset) + 1e-9,
    )
    assert words in said if words else not said


@pytest.mark.parametrize(
    ("change", "meta", "words"),
    [
        (lambda row: {"Z": None}, {}, "has no Z at"),
        (lambda row: {"Z": 0 * row["Z"]}, {}, "Z is all 0"),
        (lambda row: {"Z": {"mean": 1, "width": 2}}, {}, "Z as a sum of Gaussians"),
        (
            lambda row: {"sigma": None, "sigma1": row["sigma1"][1:]},
            {},
            "finite sigma1 for each of its depths",
        ),
        (lambda row: {"sigma": None, "weight": np.nan * row["weight"]}, {}, "finite weight"),
        (lambda row: {"depths": row["depths"][::-1]}, {}, "depths that do not rise"),
        (lambda row: {"initFocus": {"dist": [1, 2]}}, {}, "needs an initFocus"),
        (lambda row: {"MUdata": {"minMU": 1}}, {}, "no numParticlesPerMU"),
        (lambda row: {}, {"BAMStoIsoDist": None}, "no meta.BAMStoIsoDist"),
    ],
)
def test_a_faulty_field_is_named(tmp_path, change, meta, words):
    with pytest.raises(sm.InputError, match=words):
        read(write_mat(tmp_path / "m.mat", change=change, meta=meta, first=4))


def test_let_of_zeros_is_refused_before_any_work(tmp_path):
    machine = write_mat(tmp_path / "m.mat", change=lambda row: {"LET": 0 * row["LET"]})
    with pytest.raises(sm.InputError, match="has no LET data"):
        sm.plan(BOX, machine=machine, let=True)


HEADING = "NominalEnergy MeanEnergy EnergySpread ProtonsMU " + " ".join(
    f"Weight{n} "
    + " ".join(f"{s}{n}{a}" for a in "xy" for s in ("SpotSize", "Divergence", "Correlation"))
    for n in (1, 2)
)


def library(tmp_path, title="", cell="", old="", new=""):
    head, _, rows = library_text().partition("NominalEnergy \t MeanEnergy\n")
    text = f"{head}{HEADING} {title}\n" + rows.replace("\n", f" {cell}\n")
    (tmp_path / "bdl.txt").write_text(text.replace(old, new))
    return read(tmp_path / "bdl.txt")


@pytest.mark.parametrize(
    ("changes", "shifters", "words"),
    [
        (("FWHMatIso", "8.1 9.4"), [41.5], ""),
        (("SpotTilt", "0"), [41.5], ""),
        (("SpotTilt", "15"), [41.5], "not used: SpotTilt"),
        (("", "", "RS_WET = 41.5", ""), [], "without an RS_WET"),
        (
            ("", "", "Beam param", "Range Shifter parameters\nRS_WET = 9\nBeam param"),
            [41.5],
            "RS_ID",
        ),
        (("", "", "Beam param", "RS_ID = 2\nRS_WET = 250\nBeam param"), [41.5, 250], ""),
        (("", "", "RS_WET", "RS_density = 8.5\nRS_WET"), [41.5], "RS_density of 8.5"),
        (("", "", "5 energies", "4 energies"), [41.5], ""),
    ],
)
def test_a_library_may_have_more_or_less(tmp_path, changes, shifters, words):
    (machine, said), plain = library(tmp_path, *changes), library(tmp_path)[0]
    assert all(map(np.array_equal, machine.model, plain.model))
    assert [shifter.wet_mm for shifter in machine.delivery.range_shifters] == shifters
    assert words in said if words else not said


def test_a_library_in_another_order_is_refused(tmp_path):
    with pytest.raises(sm.InputError, match="column Divergence1x out of MCsquare's order"):
        library(tmp_path, "", "", "SpotSize1x Divergence1x", "Divergence1x SpotSize1x")


ERRORS = ["#DIV/0!", "#WERT!", "#¡VALOR!", "#NAME?", "#N/A", "#NV", "#ЗНАЧ!", "Err:502"]


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize("cells", [*([e] for e in ERRORS), ["#####"], ["n/a"] * 9, [""] * 8])
def test_a_damaged_first_row_is_never_taken_for_a_title(tmp_path, cells, mark):
    heading, first, *rest = table_text(mark=mark).splitlines()
    first = first.split(mark)
    first[1 : 1 + len(cells)] = cells
    for above in ([heading], []):
        room = write_machine(tmp_path, table="\n".join([*above, mark.join(first), *rest]))
        with pytest.raises(sm.InputError, match=f"line {len(above) + 1}"):
            read_machine(room)


@pytest.mark.parametrize("error", ERRORS)
def test_a_spreadsheets_error_is_refused_in_every_table_but_not_in_a_comment(tmp_path, error):
    for text, reader in [
        ("-1024,{}\n-1000,0\n0,1\n", read_calibration),
        ("CTV;D98;>=;{}\n", read_goals),
    ]:
        (tmp_path / "t.csv").write_text(text.format(error), "utf-8")
        with pytest.raises(sm.InputError, match="line 1, has the spreadsheet's error"):
            reader(tmp_path / "t.csv")
    (tmp_path / "t.csv").write_text(f"# Mended the {error} here\n-1000,0\n0,1\n", "utf-8")
    assert len(read_calibration(tmp_path / "t.csv")) == 2


NAMES = ["Rückenmark", "Œsophage", "Glande parotide à gauche", "Médula"]


def test_goals_that_excel_has_saved_find_their_structures(tmp_path):
    prescription = Prescription("CTV", {"CTV": 60}, ["CTV", *NAMES])

    def goals(encoding):
        lines = [f"{name};Dmax;<=;45;Gy\r\n" for name in NAMES]
        (tmp_path / "goals.csv").write_bytes("".join(lines).encode(encoding))
        with pytest.warns(sm.Notice, match="not UTF-8"):
            return prescription.goals(read_goals(tmp_path / "goals.csv"))

    assert [goal.structure for goal in goals("cp1252")] == [*NAMES, "CTV", "CTV"]
    with pytest.raises(sm.InputError, match="Unknown structure"):
        goals("mac_roman")


def test_a_table_stays_aligned_with_chinese_names():
    assert aligned([["脊髓", "1"], ["Cord 2", "20"]]) == "脊髓     1\nCord 2  20"


def test_a_missing_gamma_library_is_told_before_the_case_is_read(monkeypatch):
    monkeypatch.setattr("scenmargin_plugin.settings.settings.find_spec", lambda name: None)
    for command in (sm.evaluate, sm.compare):
        with pytest.raises(sm.InputError, match="needs PyMedPhys"):
            command("no such case", plan="RN.dcm", reference_dose="RD.dcm")
