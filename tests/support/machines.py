"""A small machine of the tests' own, with spots that are far from round, in each format."""

from importlib import resources

import numpy as np
from scipy.io import loadmat, savemat

from scenmargin_plugin.model.scenarios import NOMINAL

from . import final_source

ENERGIES = np.array([50.0, 70, 100, 140, 180])
PLANE_MM, SOURCES_MM = 500, (1500, 2500)

#: Each column's heading and values.
COLUMNS = {
    "Energy nominal [MeV]": ENERGIES,
    "E real [MeV]": ENERGIES + 0.4,
    "E real sigma [MeV]": 0.6 + ENERGIES / 200,
    "protons/MU": 1e6 + 2e4 * ENERGIES,
    "sigma x [mm]": 5.5 - ENERGIES / 100,
    "sigma y [mm]": 2.5 + ENERGIES / 200,
    "sigma x' [rad]": 0.009 - ENERGIES / 40_000,
    "sigma y' [rad]": 0.006 - ENERGIES / 60_000,
    "cor(x x')": 0.5 - ENERGIES / 400,
    "cor(y y')": -0.2 + ENERGIES / 1000,
}

SHIFTERS = """
[[range_shifters]]
name = "Thick"
wet_mm = 45

[[range_shifters]]
name = "Thin"
wet_mm = 22
"""


def column(name, energy):
    return np.interp(energy, ENERGIES, COLUMNS[name])


def table_text(columns=COLUMNS, mark=","):
    rows = [list(columns), *(map(repr, row) for row in np.transpose([*columns.values()]).tolist())]
    return "".join(mark.join(row) + "\n" for row in rows)


def write_machine(folder, more=SHIFTERS, table=None):
    folder.mkdir(exist_ok=True)
    (folder / "model.csv").write_text(table or table_text(), "utf-8")
    (folder / "room.toml").write_text(
        f'format_version = 1\nbeam_model = "model.csv"\nmodel_plane_mm = {PLANE_MM}\n'
        f"source_mm = {list(SOURCES_MM)}\n{more}"
    )
    return folder / "room.toml"


def library_text(second=0.0):
    """Return the same model as MCsquare has it, with a share of a second Gaussian."""
    nominal, real, spread, per_mu, sx, sy, dx, dy, cx, cy = COLUMNS.values()
    optics, ones = np.array([sx, dx, cx, sy, dy, cy]), np.ones(len(nominal))
    wide = optics * np.array([4, 4, 1] * 2)[:, None]
    rows = [nominal, real, 100 * spread / nominal, per_mu, (1 - second) * ones, *optics]
    numbers = np.transpose([*rows, second * ones, *wide]).tolist()
    return (
        f"--UPenn beam model (double gaussian)--\n\nNozzle exit to Isocenter distance\n{PLANE_MM}\n"
        f"\nSMX to Isocenter distance\n{SOURCES_MM[0]}\n\nSMY to Isocenter distance\n"
        f"{SOURCES_MM[1]}\n\nRange Shifter parameters\nRS_ID = Block\t# as in the plan\n"
        f"RS_type = binary\nRS_WET = 41.5\n\nBeam parameters\n{len(nominal)} energies\n\n"
        "NominalEnergy \t MeanEnergy\n" + "".join(" \t ".join(map(repr, r)) + "\n" for r in numbers)
    )


def with_foci(*times):
    """Return the change to a row that gives it foci, of so many times the generic width."""

    def change(row):
        one = row["initFocus"]
        dist, sigma = np.tile(one["dist"], (len(times), 1)), np.outer(times, one["sigma"])
        return {"initFocus": {"dist": dist, "sigma": sigma, "SisFWHMAtIso": np.array(times)}}

    return change


def write_mat(path, dose_times=1.0, per_mu=None, change=lambda row: {}, meta=None, first=40):
    """Write the toolkit's own proton machine, still named Generic, with some changes."""
    source = resources.files("pyRadPlan.data.machines") / "protons_Generic.mat"
    machine = loadmat(str(source), simplify_cells=True)["machine"]
    rows = [row | {"Z": dose_times * row["Z"]} | change(row) for row in machine["data"][:first]]
    rows = [{key: value for key, value in row.items() if value is not None} for row in rows]
    meta = {key: v for key, v in (machine["meta"] | (meta or {})).items() if v is not None}
    if per_mu:
        rows = [row | {"MUdata": {"numParticlesPerMU": per_mu, "minMU": 0.5}} for row in rows]
    data = np.array([tuple(row.values()) for row in rows], [(key, object) for key in rows[0]])
    savemat(path, {"machine": {"meta": meta, "data": data}})
    return path


def final_doses(ct, cst, stf, pln, weights, points_mm, scenario=NOMINAL):
    source = final_source(ct, cst, stf, pln)
    return source.probe(points_mm, [scenario]).beam_doses(weights[None], scenario)[0].sum(axis=0)
