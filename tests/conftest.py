import pytest
from hypothesis import settings

import scenmargin_plugin as sm

from support import BOX, calculate, proton_plan

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def box():
    return sm.load_case(BOX)


@pytest.fixture(scope="session")
def robust(box):
    """The box's (ct, cst, stf, dij, pln), for seven setup scenarios."""
    pln = sm.make_robust(proton_plan(), "scenario_margin", sm.SetupScenarios(4, "axes"))
    return (*box, *calculate(*box, pln), pln)


@pytest.fixture(scope="session")
def on_grid(box):
    """The same on the CT's own grid, where a test can follow each voxel."""
    pln = sm.make_robust(proton_plan(grid_mm=4), "scenario_margin", sm.SetupScenarios(4, "axes"))
    return (*box, *calculate(*box, pln), pln)
