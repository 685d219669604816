"""What ``results.npz`` holds. These names are the format, whatever the classes' fields are."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..evaluation.agreement import Agreement
from ..evaluation.courses import Courses
from ..evaluation.results import Measurements, PlanResult
from ..model.geometry import VoxelGrid
from ..model.goals.goal import Goal
from ..model.goals.indices import Index
from ..model.scenarios import Scenario
from ..study.beam_choice import BeamChoice


class Record(NamedTuple):
    """One kind of object in the file."""

    kind: type
    #: The names that are stored. A file from an earlier release may lack the last of them.
    stored: str
    #: The field that a stored name is read into, where that differs; None if it is not read.
    renamed: Mapping[str, str | None] = MappingProxyType({})

    def written(self, value: Any) -> dict[str, Any]:
        return {
            name: getattr(value, self.renamed.get(name) or name) for name in self.stored.split()
        }

    def read(self, content: Mapping[str, Any]) -> Any:
        fields = {self.renamed.get(name, name): value for name, value in content.items()}
        return self.kind(**{name: value for name, value in fields.items() if name})


#: By their tags in the file.
SCHEMA = {
    "measurements": Record(
        Measurements,
        "plans scenarios optimised grid case_name ct_image structures shown outer prescriptions_gy "
        "goals beam_labels weight_scenarios rbe settings notices volumes_cc density_overrides "
        "courses machine references images n_phases kind dose_levels fall_mm beam_choice",
        {"default_goals": None},
    ),
    "plan": Record(
        PlanResult,
        "weights scale solve history indices dvhs integral_gy_l integral_outside_gy_l beam_doses "
        "minimum maximum d98_of_minimum margin_weights extreme_dvhs hottest_gy hottest_at_mm "
        "hottest_in extreme_indices course_indices delivery let variable_rbe_dose let_indices "
        "accumulated accumulated_indices image_extreme_indices references monte_carlo "
        "pencil_beam_dose original_dose",
    ),
    "scenario": Record(
        Scenario, "iso_shift_mm range_rel range_abs_mm rotation_deg random_mm image"
    ),
    "goal": Record(Goal, "text structure label index at_least limit weighted basis probability"),
    "index": Record(Index, "kind level quantity"),
    "courses": Record(
        Courses,
        "count fractions systematic_mm random_mm rotation_deg range_sd_percent seed range_sd_mm",
    ),
    "agreement": Record(
        Agreement, "name plan beams rbe percent distance_mm grid reference difference gamma"
    ),
    "grid": Record(VoxelGrid, "size spacing_mm origin_mm"),
    "beam_choice": Record(BeamChoice, "mode purpose chosen declined directions trials"),
}
