import pytest
from hypothesis import settings
from matplotlib.figure import Figure

import scenmargin_plugin as sm
from scenmargin_plugin.evaluation.monte_carlo import deciding, effort
from scenmargin_plugin.study.study import Study

from support import BOX, calculate, proton_plan

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def blank_pictures(request):
    """Rendering a run's figures takes longer than a small plan. They are still built."""
    save = Figure.savefig

    def save_blank(_, file, **options):
        save(Figure((0.1, 0.1)), file, format=options.get("format"))

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("pictures"):
            patch.setattr(Figure, "savefig", save_blank)
        yield


@pytest.fixture(scope="module", autouse=True)
def quick_look(request):
    """Most tests are about something else than the Monte Carlo, so they get it only if they ask."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("monte_carlo"):
            asked = property(lambda study: bool(study.settings.monte_carlo))
            patch.setattr(Study, "by_monte_carlo", asked)
        yield


@pytest.fixture
def few_protons(monkeypatch):
    """For a test of where the Monte Carlo's doses go, and not of how precise they are."""
    monkeypatch.setattr(effort, "_PROTONS", (1e6, 1e6))
    monkeypatch.setattr(deciding, "_GROWTH", 1)
    monkeypatch.setattr(deciding, "_PASSES", 1)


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
