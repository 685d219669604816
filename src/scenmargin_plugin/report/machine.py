"""What was understood of a machine, as text and as a picture."""

import numpy as np
from matplotlib.figure import Figure

from ..physics.beams.curves import DOSE_UNIT, distal_mm, fall_mm
from ..physics.beams.pencil import Pencil
from ..physics.beams.shifter import Shifter
from ..physics.machines.base import Machine
from ..physics.machines.layers import placed
from ..runtime.arrays import Floats
from ..text.files import printable
from .style import COLOURS, add_legend, line_style, literal
from .tables import aligned

_SHOWN = 8

#: Where the skin is taken to be, for a shifter that follows it.
_SKIN_MM = -100.0


def _some(energies_mev: Floats) -> Floats:
    """Pick those nearest to even steps."""
    wanted = np.linspace(energies_mev[0], energies_mev[-1], _SHOWN)
    return np.unique(energies_mev[np.abs(energies_mev - wanted[:, None]).argmin(axis=1)])


def _range_mm(pencil: Pencil) -> float:
    return distal_mm(pencil.depths_mm, pencil.doses.sum(axis=0), 0.8)


def machine_text(machine: Machine) -> str:
    energies, peaks_mm = machine.energies_mev, machine.peaks_mm
    least_mu, most_mu = machine.spot_limits_mu(energies[0])
    limits = [f"at least {least_mu:g}"] * (least_mu > 0) + [f"at most {most_mu:g}"] * (
        most_mu < np.inf
    )
    unit = "MU" if machine.knows_mu else "particles, since it knows no MU"
    facts = [
        f"{machine.name}: {machine.radiation}, with {machine.origin}.",
        "Sources: {:g} mm in x, and {:g} mm in y.".format(*machine.sources_mm),
        f"Plans take {len(energies)} energies from {energies[0]:.5g} to {energies[-1]:.5g} MeV, "
        f"with Bragg peaks from {peaks_mm[0]:.0f} to {peaks_mm[-1]:.0f} mm.",
        f"Spots are in {', '.join([unit, *limits])}.",
    ]
    facts += [
        f"Range shifter {shifter.name}: {shifter.wet_mm:g} mm of water, "
        + (
            f"{shifter.distance_mm:g} mm from the isocentre."
            if shifter.distance_mm
            else "near the skin."
        )
        + f" Plates: {', '.join(f'{mm:g}' for mm in shifter.plates_mm)} mm."
        * bool(shifter.plates_mm)
        for shifter in machine.delivery.range_shifters
    ] or ["Range shifters: none."]
    if machine.n_foci > 1:
        middle = energies[len(energies) // 2]
        sigmas = (machine.sigmas_mm(middle, Shifter(), focus=n)[0] for n in range(machine.n_foci))
        listed = ", ".join(f"{n} has {sigma:.2f} mm" for n, sigma in enumerate(sigmas, start=1))
        facts.append(f"Foci, by their sigma at {middle:.5g} MeV: {listed}. Below is the first.")
    rows = [["MeV", "R80 (mm)", "80 to 20 % (mm)", "Sigma x (mm)", "Sigma y (mm)", "Particles/MU"]]
    for energy in _some(energies):
        pencil, per_mu = machine.pencil(energy, Shifter()), machine.particles_per_mu(energy)
        fall = fall_mm(pencil.depths_mm, pencil.doses.sum(axis=0))
        lengths = (_range_mm(pencil), fall, *machine.sigmas_mm(energy, Shifter()))
        cells = [f"{energy:.5g}", *(f"{mm:.2f}" for mm in lengths)]
        rows.append([*cells, f"{per_mu:.4g}" if per_mu else "-"])
    note = "The water's surface is at the isocentre, and sigmas are in air there."
    return "\n".join([*map(printable, facts), "", aligned(rows, left=0), note])


def machine_figure(machine: Machine) -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(literal(machine.name))
    (doses, ranges), (sizes, along) = figure.subplots(2, 2)
    energies, distances_mm = machine.energies_mev, np.linspace(-300, 200, 21)
    for energy, colour in zip(_some(energies)[::-2], COLOURS, strict=False):
        spots = [machine.sigmas_mm(energy, Shifter(), mm) for mm in distances_mm]
        for sigmas, dash in zip(np.transpose(spots), ("-", "--"), strict=True):
            along.plot(
                distances_mm, sigmas, dash, color=colour, label=f"{energy:.5g} MeV" * (dash == "-")
            )
    along.legend(fontsize="small")
    for energy in _some(energies):
        pencil = machine.pencil(energy, Shifter())
        dose = pencil.doses.sum(axis=0) / DOSE_UNIT
        doses.plot(pencil.depths_mm, dose, color=COLOURS[0])
        top = (pencil.depths_mm[dose.argmax()], dose.max())
        doses.annotate(f"{energy:.0f}", top, ha="center", va="bottom", fontsize="small")

    shifters = {"no shifter": Shifter()} | {
        shifter.name: placed(shifter, _SKIN_MM, None) for shifter in machine.delivery.range_shifters
    }
    lines = []
    for n, shifter in enumerate(shifters.values()):
        passing = energies[machine.peaks_mm > shifter.wet_mm]
        pencils = [machine.pencil(energy, shifter) for energy in passing]
        colour = line_style(n)["color"]
        lines += ranges.plot(passing, list(map(_range_mm, pencils)), color=colour)
        sigmas = np.reshape([machine.sigmas_mm(energy, shifter) for energy in passing], (-1, 2))
        for sigma, dash in zip(sigmas.T, ("-", "--"), strict=True):
            sizes.plot(passing, sigma, dash, color=colour)
    labels = [
        name + f", {shifter.distance_mm:g} mm from the isocentre" * bool(shifter.wet_mm)
        for name, shifter in shifters.items()
    ]
    add_legend(ranges, lines, labels)
    add_legend(sizes, lines, labels)
    doses.set(xlabel="Depth in water (mm)", ylabel="Dose of one particle (MeV cm²/g)")
    doses.set(title="Depth doses, by energy in MeV", xlim=(0, None), ylim=(0, None))
    ranges.set(xlabel="Energy (MeV)", ylabel="R80 (mm)", title="Ranges")
    sizes.set(
        xlabel="Energy (MeV)", ylabel="Sigma (mm)", title="Spots at the isocentre; y is dashed"
    )
    along.set(
        xlabel="Beyond the isocentre (mm)", ylabel="Sigma (mm)", title="Spots in air; y is dashed"
    )
    for ax in figure.axes:
        ax.grid(alpha=0.25)
    return figure
