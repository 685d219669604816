"""The toolkit's beams as those of the Monte Carlo."""

from typing import cast

import numpy as np
from pyRadPlan import SteeringInformation
from pyRadPlan.stf import Beam

from ...dose.monte_carlo.nozzle import Nozzle, NozzleLayer
from ...dose.monte_carlo.simulator import Simulator
from ...dose.operator import DoseSource
from ...dose.tables.source import TableSource
from ...physics.beams.pencil import Field
from ...physics.machines.base import Machine
from ..beamlets import shifter_of, spots_of


def simulator_for(
    source: DoseSource, stf: SteeringInformation, machine: Machine, with_let: bool = False
) -> Simulator:
    """Return the Monte Carlo of the beams and the patient that some beam tables are of."""
    assert isinstance(source, TableSource)
    pairs = zip(stf.beams, cast(list[Field], source.tables.fields), strict=True)
    return Simulator(source.tables.patient, [_nozzle(*pair, machine) for pair in pairs], with_let)


def _nozzle(beam: Beam, field: Field, machine: Machine) -> Nozzle:
    spots, passage, layers = list(spots_of(beam)), field.passage, []
    for members, pencil in field.layers:
        spot, peak = spots[members[0]], pencil.doses[0].argmax()
        energy = machine.matched(spot.energy)
        air = machine.in_air(energy, spot.focus_ix, passage.skin_mm)
        variances = pencil.variances_at(passage.along_mm(pencil.depths_mm))[0, :, peak]
        sigma_mm = float(np.sqrt(variances.min()))
        layers.append(
            NozzleLayer(members, machine.spectrum(energy), air, shifter_of(beam, spot), sigma_mm)
        )
    return Nozzle(field.frame, field.spots_mm, layers)
