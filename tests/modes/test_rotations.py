"""Under a static dose, margin weights follow a rotation as they follow a shift."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from scenmargin_plugin.dose.operator import DoseOperator
from scenmargin_plugin.model.geometry import GridStructure, VoxelGrid
from scenmargin_plugin.model.region import Region
from scenmargin_plugin.model.sampling import Cloud, scatter
from scenmargin_plugin.objectives.criteria.quadratic import Quadratic
from scenmargin_plugin.objectives.formulation import Formulation
from scenmargin_plugin.objectives.modes.base import ModeContext, ObjectiveTerm
from scenmargin_plugin.text.messages import InputError

from support.arrays import CENTRE_MM, context_for

#: Its voxels are not cubes, and a quarter turn about z through the centre takes each to another.
GRID = VoxelGrid((31, 31, 15), (2.0, 2.0, 3.0), tuple(CENTRE_MM - (30, 30, 21)))
POINTS = GRID.positions_mm(np.arange(GRID.n_voxels))
BOX_MM = CENTRE_MM + np.array([[-3, -7, -4.5], [17, 1, 7.5]])


def in_box(points):
    return ((points > BOX_MM[0]) & (points < BOX_MM[1])).all(axis=-1)


def in_room(points, scenario, inverse=False):
    turn = Rotation.from_rotvec(scenario.rotation_deg, degrees=True)
    if inverse:
        return CENTRE_MM + turn.inv().apply(points + scenario.iso_shift_mm - CENTRE_MM)
    return CENTRE_MM + turn.apply(points - CENTRE_MM) - scenario.iso_shift_mm


def field(points):
    x, y, z = (points - CENTRE_MM).T
    return 50 + 0.9 * x - 1.3 * y + 0.02 * x * y + 0.5 * z


class Static(DoseOperator):
    """One spot, whose dose is a function of the place in the room."""

    n_spots = n_beams = 1

    def __init__(self, request, dose):
        pairs = [(scenario, sample) for scenario, samples in request.items() for sample in samples]
        doses = [dose(sample.cells * GRID.spacing_mm + GRID.origin_mm, s) for s, sample in pairs]
        stops = np.cumsum([0, *map(len, doses)])
        self._rows = dict(zip(pairs, map(np.arange, stops, stops[1:]), strict=True))
        self._dose, self.n_rows = np.concatenate(doses), stops[-1]

    def rows(self, scenario, sample):
        return self._rows[scenario, sample]

    def forward(self, weights):
        return self._dose[None] * weights

    def adjoint(self, slopes, squared=False):
        return slopes @ self._dose


def value(mode, sample, context, dose=lambda points, s: field(in_room(points, s))):
    formulation = Formulation([(ObjectiveTerm(sample, Quadratic(40.0), 1.0), mode)], [], context)
    return formulation.objective(Static(formulation.request(), dose)).value(np.ones(1))


def cloud():
    region = Region.of(GRID, in_box(POINTS).reshape(GRID.shape))
    cells = (scatter(region, 0.5, 0.3) - GRID.origin_mm) / GRID.spacing_mm
    return Cloud("box", True, GRID, cells, np.ones(len(cells)), region, 0.5**3 / 1000)


def drawn(seed):
    rng = np.random.default_rng(seed)
    turns, shifts = rng.uniform(-15, 15, (6, 3)), rng.uniform(-3, 3, (6, 3))
    turns[0] = shifts[0] = 0
    turns[2], shifts[4] = turns[1], shifts[3]
    return shifts, turns


@pytest.mark.parametrize("mode", ["geometric_margin", "scenario_margin"])
def test_quarter_turns_give_exactly_the_turned_and_shifted_ptv(mode):
    shifts = np.array([(0, 0, 0), (2, 0, 3), (0, -4, 0), (0, 0, 0), (2, 2, 0)])
    context = context_for(shifts, turns=[(0, 0, angle) for angle in (0, 0, 90, -90, 90)])
    box = GridStructure.from_cube("box", True, GRID, in_box(POINTS).reshape(GRID.shape))
    ptv = np.any([in_box(in_room(POINTS, s, True)) for s in context.scenarios.scenarios], axis=0)
    truth = ((field(POINTS[ptv]) - 40) ** 2).sum() / box.volume
    assert value(mode, box, context) == pytest.approx(truth, rel=1e-10)


@given(st.integers(0, 10_000))
def test_any_rotations_give_the_integral_over_that_ptv(seed):
    shifts, turns = drawn(seed)
    context, box = context_for(shifts, turns=turns), cloud()
    found = value("scenario_margin", box, context)
    assert found == pytest.approx(value("geometric_margin", box, context), rel=1e-10)
    fine = CENTRE_MM + np.stack(np.mgrid[-14:26:0.5, -19:13:0.5, -15:18:0.5], -1).reshape(-1, 3)
    fine += np.random.default_rng(0).uniform(0, 0.5, fine.shape)
    ptv = np.any([in_box(in_room(fine, s, True)) for s in context.scenarios.scenarios], axis=0)
    truth = ((field(fine[ptv]) - 40) ** 2).sum() * 0.5**3 / np.prod(np.diff(BOX_MM, axis=0))
    assert found == pytest.approx(truth, rel=0.01)


def test_beam_specific_weights_follow_the_part_of_a_rotation_that_the_beam_feels():
    """The dose is static across a beam along z, and goes with the patient along it."""

    def dose(points, scenario):
        return field(np.column_stack((in_room(points, scenario)[:, :2], points[:, 2])))

    shifts, turns = drawn(1)
    felt = context_for(shifts * (1, 1, 0), turns=turns * (0, 0, 1))
    context = context_for(shifts, axes=[(0, 0, 1)], turns=turns * (0, 0, 1))
    truth = value("geometric_margin", cloud(), felt)
    assert value("beam_specific_margin", cloud(), context, dose) == pytest.approx(truth, rel=1e-10)
    with pytest.raises(InputError, match="over 60 degrees"):
        context_for([(0, 0, 0)] * 2, turns=[(0, 0, 0), (80, 0, 0)]).motions.across(np.eye(3)[2])


def test_radiological_weights_follow_the_depths_of_the_turned_patient():
    """Behind a plane that is fixed in the room, depth is the place along the beam."""
    axis, (shifts, turns) = np.array([0.0, 1, 0]), drawn(2)
    scenarios = context_for(shifts * (1, 0, 1), turns=turns).scenarios

    def depths(beam, scenario):
        turned = Rotation.from_rotvec(scenario.rotation_deg, degrees=True).apply(POINTS - CENTRE_MM)
        return (100 + turned @ axis).reshape(GRID.shape)

    context = ModeContext(scenarios, axis[None], depths, CENTRE_MM)
    truth = value("geometric_margin", cloud(), context)
    assert value("radiological_margin", cloud(), context) == pytest.approx(truth, rel=1e-4)
    assert value("beam_specific_margin", cloud(), context) != pytest.approx(truth, rel=1e-2)
