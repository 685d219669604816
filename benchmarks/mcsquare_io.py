"""Running the Monte Carlo program MCsquare on a plan of the plugin's."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

#: Its builds for AVX are quicker, but run only on Intel's processors.
PROGRAM = os.environ.get("MCSQUARE_PROGRAM", "MCsquare_linux")

#: MCsquare's numbers for water, cortical bone and polycarbonate.
WATER, BONE, PLASTIC = 17, 38, 66
BONE_FROM = 1.2

GRAY_PER_EV_PER_GRAM = 1.602176e-16


def relative_mass_stopping_power(home, material):
    at_100_mev = [
        np.interp(100, *np.loadtxt(home / "Materials" / name / "G4_Stop_Pow.dat").T)
        for name in (material, "Water")
    ]
    return at_100_mev[0] / at_100_mev[1]


def library_of(machine):
    """Return a beam model of one Gaussian, and its first shifter, in MCsquare's format."""
    titles = (f"{name} to Isocenter distance" for name in ("Nozzle exit", "SMX", "SMY"))
    lines = ["--UPenn beam model (double gaussian)--"]
    for title, mm in zip(titles, machine.distances_mm, strict=True):
        lines += ["", title, f"{mm}"]
    shifter = machine.delivery.range_shifters[0]
    lines += ["", "Range Shifter parameters", f"RS_ID = {shifter.name}", "RS_type = binary"]
    lines += [f"RS_material = {PLASTIC}", "RS_density = 1.2", f"RS_WET = {shifter.wet_mm}"]
    energies = np.linspace(*machine.span_mev, 60)
    lines += ["", "Beam parameters", f"{len(energies)} energies", "", "NominalEnergy and the rest"]
    for optics_row in map(machine.model.at, energies):
        head = (
            optics_row.energies_mev,
            optics_row.means_mev,
            100 * optics_row.spreads_mev / optics_row.energies_mev,
        )
        row = (
            *head,
            optics_row.protons_per_mu,
            1,
            *optics_row.optics.ravel(),
            0,
            *optics_row.optics.ravel(),
        )
        lines.append(" ".join(f"{value:.8g}" for value in row))
    return "\n".join(lines) + "\n"


def plan_text(planned, weights, grid, shift_mm):
    """MCsquare counts from a corner of the CT, with y reversed."""
    machine, mu = planned.machine, weights / planned.weights_per_mu
    corner = np.subtract(grid.origin_mm, np.divide(grid.spacing_mm, 2))
    lines = ["#TREATMENT-PLAN-DESCRIPTION"]

    def add(level, **fields):
        for key, value in fields.items():
            lines.extend(["#" * level + key, str(value)])

    add(1, PlanName="benchmark", NumberOfFractions=1)
    add(2, FractionID=1, NumberOfFields=len(planned.beams))
    for number in range(len(planned.beams)):
        add(3, FieldsID=number + 1)
    add(1, TotalMetersetWeightOfAllFields=mu.sum())
    for number, (beam, span) in enumerate(zip(planned.beams, planned.layout[0], strict=True)):
        spots = np.column_stack((np.array(beam.spots.tolist())[:, :5], mu[span]))[mu[span] > 0]
        x, y, z = beam.iso_mm + shift_mm - corner
        lines += ["", "#FIELD-DESCRIPTION"]
        add(3, FieldID=number + 1, FinalCumulativeMeterSetWeight=mu[: span.stop].sum())
        add(3, GantryAngle=beam.gantry_deg, PatientSupportAngle=beam.couch_deg)
        add(3, IsocenterPosition=f"{x} {grid.size[1] * grid.spacing_mm[1] - y} {z}")
        if wet_mm := spots[0, 3]:
            add(3, RangeShifterID=machine.shifter_name(wet_mm), RangeShifterType="binary")
        add(3, NumberOfControlPoints=len(energies := np.unique(spots[:, 2])[::-1]))
        lines += ["", "#SPOTS-DESCRIPTION"]
        for index, energy in enumerate(energies, start=1):
            layer, done = spots[spots[:, 2] == energy], spots[spots[:, 2] >= energy, 5].sum()
            add(4, ControlPointIndex=index, SpotTunnedID=1, CumulativeMetersetWeight=done)
            add(4, **{"Energy (MeV)": energy})
            if wet_mm:
                add(4, RangeShifterSetting="IN", IsocenterToRangeShifterDistance=layer[0, 4])
                add(4, RangeShifterWaterEquivalentThickness=wet_mm)
            add(4, NbOfScannedSpots=len(layer))
            lines += ["####X Y Weight", *(f"{u} {v} {amount}" for u, v, *_, amount in layer)]
    return "\n".join(lines) + "\n"


def simulate(home, library, plan, stopping_power, grid, range_rel, histories):
    """Return the dose to water in Gy for one proton, its LET, and the seconds that they took.

    Each voxel keeps its stopping power, times the range error.
    """
    bone = relative_mass_stopping_power(home, "Bone_Cortical")
    densities = [(0, 0.001), (1, 0.001), (1000 * BONE_FROM - 1, BONE_FROM - 0.001)]
    densities += [(1000 * power, power / bone) for power in (BONE_FROM, 5)]
    settings = {
        "Num_Primaries": histories,
        "RNG_Seed": 1,
        "CT_File": "CT.mhd",
        "HU_Density_Conversion_File": "densities.txt",
        "HU_Material_Conversion_File": "materials.txt",
        "BDL_Machine_Parameter_File": "library.txt",
        "BDL_Plan_File": "plan.txt",
        "Output_Directory": "out",
        "Dose_MHD_Output": True,
        "LET_MHD_Output": True,
        # Else its LET takes in theirs. They stop within a voxel either way.
        "Simulate_Secondary_Alphas": False,
        "Dose_to_Water_conversion": "OnlineSPR",
        "Compute_stat_uncertainty": False,
    }
    texts = {
        "config.txt": "".join(f"{key} {value}\n" for key, value in settings.items()),
        "densities.txt": "".join(
            f"{number:g} {density * (1 + range_rel)}\n" for number, density in densities
        ),
        "materials.txt": f"0 {WATER}\n{1000 * BONE_FROM:g} {BONE}\n",
        "library.txt": library,
        "plan.txt": plan,
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            Path(folder, name).write_text(text)
        image = sitk.GetImageFromArray(np.rint(1000 * stopping_power[:, ::-1, ::-1]).astype("f4"))
        image.SetSpacing(grid.spacing_mm)
        sitk.WriteImage(image, Path(folder, "CT.mhd"))
        environment = os.environ | {"MCsquare_Materials_Dir": str(home / "Materials")}
        program, start = home / PROGRAM, time.perf_counter()
        subprocess.run([program], cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        dose, let = (
            sitk.GetArrayFromImage(sitk.ReadImage(Path(folder, "out", name)))[:, ::-1, ::-1]
            for name in ("Dose.mhd", "LET.mhd")
        )
    return dose * GRAY_PER_EV_PER_GRAM, let, seconds
