"""Every kind of machine file gives the same machine, or a refusal that names the cause."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scenmargin_plugin as sm
from scenmargin_plugin.cli import main
from scenmargin_plugin.runs.archive import read_machine as read_stored
from scenmargin_plugin.runs.archive import write_machine as store
from scenmargin_plugin.toolkit.machines.files import read_machine

from support.machines import (
    COLUMNS,
    SOURCES_MM,
    library_text,
    table_text,
    write_machine,
    write_mat,
)


def assert_is_the_model(machine):
    nominal, real, spread, per_mu, *optics = COLUMNS.values()
    expected = (nominal, real, spread, per_mu)
    assert np.allclose(machine.model[:4], expected, rtol=1e-12)
    assert np.allclose(machine.model.optics[:, 0].T.reshape(6, -1), optics, rtol=1e-12)
    assert machine.sources_mm == SOURCES_MM


def changed(**changes):
    """Rename and rescale the columns whose headings begin so. A factor of None drops one."""
    columns = {}
    for name, values in COLUMNS.items():
        title, factor = next((v for k, v in changes.items() if name.startswith(k)), (name, 1))
        if factor is not None:
            columns[title] = values * factor
    return table_text(columns)


@pytest.mark.parametrize(
    "table",
    [
        table_text(),
        table_text().replace("\n", ",checked\n"),
        table_text(mark=";").replace(".", ","),
        table_text(mark="\t"),
        table_text(mark=" ").partition("\n")[2],
        '#"A model, 2024",,\n#"BMODPOS 500.0 mm",,\n#' + table_text() + "\n# The end\n",
        changed(**{"sigma x [": ("Sigma_X (cm)", 0.1), "sigma y'": ("div_y_mrad", 1000)}),
        changed(**{"sigma y [": ("FWHM y [mm]", np.sqrt(8 * np.log(2)))}),
        changed(**{"E real sigma": ("Energy spread [%]", 100 / COLUMNS["E real [MeV]"])}),
    ],
    ids=["plain", "remarks", "German", "tabs", "bare", "comments", "units", "widths", "percent"],
)
def test_a_table_is_read_however_it_is_written(tmp_path, table):
    assert_is_the_model(read_machine(write_machine(tmp_path, table=table)))


@given(st.permutations(list(COLUMNS)), st.permutations(range(5)))
def test_columns_and_rows_may_come_in_any_order(tmp_path_factory, names, rows):
    table = table_text({name: COLUMNS[name][rows] for name in names})
    assert_is_the_model(read_machine(write_machine(tmp_path_factory.mktemp("m"), table=table)))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (changed(**{"sigma x [": ("sigma x", 0.1)}), "sigma is 0.5.*Is it in mm"),
        (changed(**{"sigma x'": ("sigma x'", 1000)}), "divergence is.*Is it in rad"),
        (changed(**{"Energy": ("Energy", 1e-3)}), "energy is 0.05.*Is it in MeV"),
        (changed(**{"protons": ("protons/MU", 1e-6)}), "Is it in millions"),
        (changed(**{"cor(x": ("cor(x x')", 9)}), "Is it a covariance"),
        (changed(**{"cor(x": ("cov(x x')", 0.02)}), "no column for the correlation x"),
        (changed(**{"sigma y [": ("sigma y [inch]", 1)}), "sigma y cannot be in 'inch'"),
        (changed(**{"protons": ("", None)}), "no column for the protons per MU"),
        (changed(**{"protons": ("", None)}).partition("\n")[2], "9 columns and no heading"),
        (table_text() + "200,200.4,1\n", "line 7: expected 10 numbers"),
        (table_text().replace("70.4", "7O.4"), "line 3: the real energy is not a plain number"),
        (table_text().replace("50.4", "5O.4"), "line 2: the real energy is not"),
        (table_text().replace("\n70.0", "\n#REF!"), "line 3, has the spreadsheet's error #REF!"),
        (table_text() + table_text().split("\n")[1], "two rows for 50 MeV"),
        ("#BMODPOS 600 mm\n" + table_text(), "says that it holds 600 mm"),
        ("words alone\n", "no table"),
    ],
    ids=lambda value: value[:24] if "\n" not in value else "",
)
def test_a_wrong_table_is_refused_by_its_cause(tmp_path, table, cause):
    with pytest.raises(sm.InputError, match=cause):
        read_machine(write_machine(tmp_path, table=table))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("min_spot_mu = 3\nmax_spot_mu = 5", "at least twice"),
        ("energies_mev = [60, 230]", "no energy of 230 MeV.*50 to 180"),
        ("energies_mev = [60]\nenergy_step_mev = 2", "not both"),
        ("min_mu = 3", "unknown setting 'min_mu'"),
        ("depth_doses = 'gone.csv'", "no file.*gone.csv"),
        ("[[range_shifters]]\nwet_mm = 40", "name of its own"),
        ("[[range_shifters]]\nname = 'A'\nwet_mm = true", "wet_mm"),
    ],
)
def test_a_wrong_description_is_refused(tmp_path, more, cause):
    with pytest.raises(sm.InputError, match=cause):
        read_machine(write_machine(tmp_path, more))


def test_a_bare_table_is_told_what_it_lacks(tmp_path):
    with pytest.raises(sm.InputError, match=r"TOML file with beam_model = 'model.csv'"):
        read_machine(write_machine(tmp_path).with_name("model.csv"))


def test_plans_take_the_machines_energy_steps(tmp_path):
    stepped = read_machine(write_machine(tmp_path, "energy_step_mev = 2.5")).energies_mev
    assert not (stepped % 2.5).any()
    assert (stepped[0], stepped[-1]) == (50, 180)
    listed = read_machine(write_machine(tmp_path, "energies_mev = [90, 61.3, 75]"))
    assert listed.energies_mev.tolist() == [61.3, 75, 90]


def test_an_mcsquare_library_is_the_same_machine(tmp_path):
    (path := tmp_path / "BDL.txt").write_bytes(library_text(0.05).replace("\n", "\r\n").encode())
    machine = read_machine(path)
    assert_is_the_model(machine)
    assert machine.model.shares[0].tolist() == [0.95, 0.05]
    assert machine.shifter_named("block").wet_mm == 41.5

    (tmp_path / "m.toml").write_text("beam_model = 'BDL.txt'\nname = 'G2'\nmin_spot_mu = 0.02")
    wrapped = read_machine(tmp_path / "m.toml")
    assert (wrapped.name, wrapped.spot_limits_mu(100)[0]) == ("G2", 0.02)
    assert wrapped.shifter_named("Block")

    path.write_text(library_text().rsplit("\n", 2)[0])
    with pytest.raises(sm.InputError, match="announces 5 energies, but 4 follow"):
        read_machine(path)


def test_a_damaged_mat_file_is_refused(tmp_path):
    (path := tmp_path / "m.mat").write_bytes(b"MATLAB 5.0" + bytes(200))
    with pytest.raises(sm.InputError, match="damaged, or has no variable named 'machine'"):
        read_machine(path)


@pytest.mark.parametrize("kind", ["table", "mat"])
def test_a_stored_machine_is_the_same(tmp_path, kind):
    file = write_machine(tmp_path) if kind == "table" else write_mat(tmp_path / "m.mat", 2, 3e6)
    store(tmp_path / "kept.npz", machine := read_machine(file))
    file.unlink()
    again = read_stored(tmp_path / "kept.npz")
    assert (again.label, again.delivery) == (machine.label, machine.delivery)
    energy = machine.energies_mev[9]
    assert again.particles_per_mu(energy) == machine.particles_per_mu(energy) > 1e6
    assert np.array_equal(again.curve(energy), machine.curve(energy))


def test_the_command_prints_and_draws_what_it_understood(tmp_path, capsys):
    words = ["machine", str(write_machine(tmp_path)), "--out", str(tmp_path / "shown")]
    assert main(words) == 0
    said = capsys.readouterr().out
    assert "1500 mm in x, and 2500 mm in y" in said
    assert "Range shifter Thin: 22 mm" in said
    assert (tmp_path / "shown" / "room.png").read_bytes().startswith(b"\x89PNG")
    assert main(words) == 2
