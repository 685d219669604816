"""The settings of a run. Each is declared here once: as a keyword, a key and a flag."""

import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    ValidationInfo,
)

from ..dose.engine import DoseEngine
from ..io.calibration import checked_calibration, read_calibration
from ..io.cases import is_built_in
from ..io.goal_file import with_files_read
from ..io.overrides import checked_choice
from ..model.case import USUAL_FRACTIONS
from ..model.error_limits import Blur, Deviations, Percent, Radii, ShiftDirections, Turns
from ..model.errors import USUAL_RANGE_PERCENT, ErrorModel, ErrorSizes
from ..model.objective import DOSE
from ..objectives.modes import available_modes, mode_name
from ..objectives.setup import (
    USUAL_ALPHA_BETA_GY,
    Exponent,
    ExtraMargin,
    MaxApproximation,
    PlanSetup,
    ProblemOptions,
    TissueRatio,
    check_rbe,
    smoothing,
)
from ..physics.beams.directions import Direction
from ..physics.densities import USUAL_CALIBRATION, Densities
from ..physics.machines.base import RADIATION_MODES, Machine
from ..physics.machines.layers import USUAL_AIR_GAP_MM, read_choices
from ..physics.spots.setup import BeamSetup
from ..text.files import located
from ..text.messages import InputError, match_name
from ..text.units import DEGREES, GRAY, MILLIMETRES, PERCENT
from ..toolkit.engines.choice import named_engine
from ..toolkit.machines.plans import machine_from
from ..toolkit.machines.stock import built_in
from ..toolkit.objectives.entries import ObjectiveEntry
from ..toolkit.problem.solvers import solver_for
from ..toolkit.scenarios.tables import errors_described, table_of
from .angles import AUTO, Angle, Angles, Gantry, Sectors
from .declaration import (
    Declaration,
    Flag,
    Stage,
    in_units,
    listed,
    setting,
    split_names,
    split_numbers,
    split_paths,
    split_sizes,
)

MAX_COURSES = 100_000
#: What clinics take, and so does the toolkit.
PROTON_RBE = 1.1
USUAL_COVERAGE_PERCENT = 95.0
USUAL_MODES = (
    "geometric_margin",
    "scenario_margin",
    "beam_specific_margin",
    "worst_case",
    "expected_value",
)

#: The mode of `plan` and `compare` in which the toolkit optimises by itself.
TOOLKIT_WORST_CASE = "pyradplan_worst_case"

_PLANNING: tuple[str, ...] = ("plan", "compare", "gui", "inspect")
_SEARCHING: tuple[str, ...] = ("plan", "compare")
_IMPORTING: tuple[str, ...] = ("compare", "evaluate")
_ALL = (*_PLANNING, "evaluate")


def _usual_rbe(earlier: Mapping[str, Any]) -> float:
    return PROTON_RBE if earlier.get("radiation") == "protons" else 1.0


def _usual_range_percent(earlier: Mapping[str, Any]) -> float:
    return 0.0 if earlier.get("radiation") == "photons" else USUAL_RANGE_PERCENT


def _file(given: Any, folder: Path) -> Any:
    return located(folder, given) if isinstance(given, str) and not is_built_in(given) else given


def _files(given: Any, folder: Path) -> Any:
    files = listed(given)
    return [_file(file, folder) for file in files] if isinstance(files, list | tuple) else files


def _references(given: Any, folder: Path) -> Any:
    if given and not find_spec("pymedphys"):
        raise InputError(
            "reference_dose needs PyMedPhys for its gamma analysis, and that installs on Python up "
            "to 3.12 only. Install the plugin in Python 3.11 or 3.12, or leave the setting out."
        )
    return _files(given, folder)


def _machine(given: Any, folder: Path) -> Any:
    return machine_from(given, folder) or given  # The generic one must still override another.


def _calibration(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, Path):
        return read_calibration(given, info.data.get("radiation") == "photons").tolist()
    return checked_calibration(given, "The calibration table").tolist()


def _levels(given: Any) -> Any:
    """Read ``A=70,B=54.25``, or a list of such. A comma may be a decimal mark, or in a name."""
    if isinstance(given, Mapping) or "=" not in str(given):
        return given
    text = ";".join(map(str, listed(given)))
    level = r"\s*([^=]+?)\s*=\s*([0-9.]*,[0-9]+[ a-zA-Z]*?(?=\s*(?:[,;]|$))|[^,;=]+)\s*(?:[,;]|$)"
    pairs = (
        re.findall(level, text) if len(text) < 2000 and re.fullmatch(f"(?>{level})+", text) else []
    )
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(f"{text!r:.80} must name each level once, as in CTV70=70,CTV54=54.25")
    return dict(pairs)


def _coverage(percent: float | None) -> float | None:
    if percent is not None and not 0 < percent <= 200:
        raise ValueError(f"a coverage must be above 0 and at most 200 %, not {percent:g}")
    return percent


def _mode(name: str) -> str:
    return mode_name(name, TOOLKIT_WORST_CASE)


def formulated_as(mode: str) -> str:
    """Return the plugin's mode that has the same objective."""
    return "worst_case" if mode == TOOLKIT_WORST_CASE else mode


def _modes(names: list[str]) -> list[str]:
    if not names:
        raise ValueError("name at least one mode to compare")
    return list(dict.fromkeys(map(_mode, names)))


def _image(given: Any) -> Any:
    """Only a bare name in a text may mean a built-in case."""
    return str(given.absolute()) if isinstance(given, Path) else given


Number = Annotated[float, in_units({})]
Count = Annotated[int, in_units({})]
Length = Annotated[float, in_units(MILLIMETRES), Field(gt=0)]
Dose = Annotated[float, in_units(GRAY), Field(gt=0)]
PrescribedDoses = Annotated[
    Annotated[Dose, Tag("Gy")] | Annotated[dict[str, Dose], Field(min_length=1), Tag("levels")],
    Discriminator(lambda given: "levels" if isinstance(given, Mapping) else "Gy"),
    BeforeValidator(_levels),
]
AlphaBeta = Annotated[TissueRatio, in_units(GRAY)]
Isocentres = Annotated[
    list[tuple[float, float, float]],
    BeforeValidator(lambda given: [given] if np.ndim(given) == 1 else given),
]
CoveragePercent = Annotated[
    Annotated[float, in_units(PERCENT)] | None,
    BeforeValidator(lambda given: USUAL_COVERAGE_PERCENT if given is True else given),
    BeforeValidator(lambda given: None if given is False else given),
    AfterValidator(_coverage),
]
GammaCriteria = tuple[
    Annotated[float, in_units(PERCENT), Field(gt=0, le=20)], Annotated[Length, Field(ge=0.5, le=10)]
]
File = Annotated[Path, PlainSerializer(lambda path: str(path.absolute()))]
Files = Annotated[list[File], BeforeValidator(listed)]
Names = Annotated[list[Annotated[str, BeforeValidator(lambda n: str(n))]], BeforeValidator(listed)]
Radiation = Annotated[str, AfterValidator(lambda n: match_name(n, RADIATION_MODES, "radiation"))]
Calibration = Annotated[list[tuple[float, float]], BeforeValidator(_calibration)]
Overrides = Annotated[bool | dict[str, Any], BeforeValidator(checked_choice)]
Modes = Annotated[
    list[str],
    BeforeValidator(lambda given: split_names(given) if isinstance(given, str) else given),
    AfterValidator(_modes),
]
ImageNames = Annotated[
    list[Annotated[str, BeforeValidator(_image)]],
    AfterValidator(lambda names: list(dict.fromkeys(names))),
]
#: A `Machine`, which is recorded as its path.
MachineFile = Annotated[
    Any,
    AfterValidator(lambda given: machine_from(given)),
    PlainSerializer(lambda machine: (machine and machine.path) or None),
]


class CaseSettings(Stage):
    """The case and the machine

    `evaluate` takes these only with an imported plan. A stored run has its own, of which
    `count_outside` can be changed.
    """

    commands = _ALL

    series: str | None = setting(None, "NAME", "the CT series, by UID or description")
    structure_set: str | None = setting(None, "NAME", "the structure set, by UID or label")
    target: str | None = setting(None, "NAME", "the main target")
    radiation: Radiation = setting("protons", "NAME", ", ".join(RADIATION_MODES))
    machine: MachineFile = setting(
        None, "FILE", "TOML, an MCsquare beam model or .mat (default: generic)", locate=_machine
    )
    calibration: Calibration | None = setting(
        None, "FILE", "a table of HU and relative stopping power", locate=_file
    )
    density_overrides: Overrides = True
    count_outside: bool = setting(
        True, help="count what is in no structure, such as a couch (default: on)"
    )
    focus: Annotated[Count, Field(ge=1)] | None = setting(
        None, "N", "which of a .mat machine's spot sizes (default: 1)"
    )
    rbe: Number = setting(
        _usual_rbe, "RBE", f"a constant RBE (default: {PROTON_RBE:g} for protons, else 1)"
    )


class PrescriptionSettings(Stage):
    """The prescription"""

    commands = _ALL

    dose_gy: PrescribedDoses | None = setting(
        None,
        "D",
        "for the whole course; several levels as CTV70=70,CTV54=54.25",
        split=lambda text: [text] if "=" in text else text,
    )


class ErrorSettings(Stage):
    """Errors, which in evaluate are by default the plan's"""

    commands = _ALL

    setup_mm: Annotated[Radii, in_units(MILLIMETRES)] = setting(
        5.0, "R", "setup error: 1, 3 or 6 radii", split=split_sizes
    )
    range_percent: Annotated[Percent, in_units(PERCENT)] = setting(
        _usual_range_percent, "P", f"range error (default: {USUAL_RANGE_PERCENT:g} for ions)"
    )
    rotation_deg: Annotated[Turns, in_units(DEGREES)] = setting(
        0.0, "D", "about the isocentre: one angle, or three for x, y and z", split=split_sizes
    )
    random_mm: Annotated[Blur, in_units(MILLIMETRES)] = setting(
        0.0, "SD", "setup error from fraction to fraction"
    )
    scenarios: Annotated[dict[str, Any] | None, BeforeValidator(table_of)] = setting(
        None, "MODEL", "wcScen, impScen, rndScen, or a file with a [scenarios] table"
    )


class PlanSettings(Stage):
    """The beams and the optimisation"""

    commands = _PLANNING

    mode: Annotated[str, AfterValidator(_mode)] = setting(
        "scenario_margin",
        "MODE",
        ", ".join([*available_modes(), TOOLKIT_WORST_CASE]),
        commands=("plan", "gui", "inspect"),
    )
    modes: Modes = setting(
        list(USUAL_MODES), "A,B", "the modes to compare", split=split_names, commands=("compare",)
    )
    structures: Names | None = None
    objectives: list[ObjectiveEntry] = []  # noqa: RUF012
    directions: ShiftDirections = setting(
        "edges", "NAME", "of the shifts: axes, edges, corners or all"
    )
    gantry: Gantry = setting(
        AUTO, "A,B", "gantry angles; auto chooses them, auto:3 three", split=split_numbers
    )
    couch: Angles = setting(
        [0.0], "A,B", "couch angles, or those that auto tries", split=split_numbers
    )
    isocentre_mm: Isocentres | None = None
    #: Checked against the machine.
    range_shifter: Any = setting(
        None, "A,B", "auto, none, a name or mm of water (default: auto)", split=split_names
    )
    air_gap_mm: Annotated[float, in_units(MILLIMETRES)] | None = setting(
        None, "MM", f"from a range shifter to the skin (default: {USUAL_AIR_GAP_MM:g})"
    )
    spot_mm: Length = setting(5.0, "MM", "spot spacing")
    grid_mm: Length | None = setting(
        None, "MM", "optimise on this grid (default: points 2.5 mm apart inside the structures)"
    )
    fractions: Annotated[Count, Field(ge=1, le=1_000_000)] = setting(
        USUAL_FRACTIONS, "N", "the length of the course"
    )
    single_field: bool = setting(False, help="have each beam cover the target on its own")
    extra_margin_mm: Annotated[ExtraMargin, in_units(MILLIMETRES)] | None = setting(
        None, "MM", "widen the targets' geometric_margin beyond the setup error"
    )
    engine: str | None = setting(
        None, "NAME", "tables (the default); or far slower: direct, spot by spot, or the stock one"
    )
    limit_hot_spots: bool | None = setting(
        None, help="keep the hottest 0.1 cc down (default: on, except with your own objectives)"
    )
    quantity: str | None = None
    partial_volumes: bool = False
    apply_overlap: bool = True
    max_approximation: MaxApproximation | None = setting(
        None, "NAME", "smooth the worst case by pnorm, logsumexp or none"
    )
    p_norm: Annotated[Exponent, in_units({})] | None = setting(
        None, "P", "the exponent of pnorm (default: 10; 30 if pnorm is named)"
    )
    solver: str | dict[str, Any] = "scaled_lbfgs"


class BeamChoiceSettings(Stage):
    """What --gantry auto may choose"""

    commands = (*_SEARCHING, "inspect")

    avoid_sectors: Sectors = setting(
        [], "A-B,C-D", "gantry angles to keep out of, such as 150-210", split=lambda text: [text]
    )
    avoid_structures: Names = setting(
        [], "A,B", "structures that no beam may enter through", split=split_names
    )
    separation_deg: Annotated[Angle, Field(ge=0, le=180)] = setting(
        30.0, "D", "the least angle between two beams"
    )


class SearchSettings(Stage):
    """Searches, which optimise several times"""

    commands = _SEARCHING

    meet_goals: bool | None = setting(
        None, help="make the goals constraints (default: on, except with your own objectives)"
    )
    match_coverage: CoveragePercent = setting(
        None,
        "PERCENT",
        "hold each dose level's worst D98 at this",
        bare=USUAL_COVERAGE_PERCENT,
    )


class ImageSettings(Stage):
    """Other images of the patient"""

    images: ImageNames = setting(
        [], "A,B", "cases, 4DCTs or images", split=split_paths, locate=_files
    )
    phases: Names = setting([], "A,B", "only these of a 4DCT, such as 20%,50%", split=split_paths)
    fields: Files = setting(
        [], "A,B", "displacement fields, in place of registration", split=split_paths, locate=_files
    )
    align_rigidly: bool = setting(False, help="first align each with the planning CT")
    share_errors: bool = setting(False, help="deal the errors out among them; else each has all")


class GoalSettings(Stage):
    """The verdict

    These change a plan only through a search, or the Monte Carlo.
    """

    commands = _ALL

    goals: list[str] = setting(
        [],
        "GOAL",
        "such as 'CTV D98 >= 95%', or a CSV file of goals; may be repeated",
        names=("--goal", "--goals"),
        split=lambda text: [text],
        locate=with_files_read,
    )
    monte_carlo: bool | None = setting(
        None, help="plan and judge by it (default: on for protons); off is a quick look"
    )
    eval_mm: Length = setting(2.0, "MM", "spacing of the dose files and pictures")


class CourseSettings(Stage):
    """Whole courses, which give each goal's probability

    These too change a plan only through a search.
    """

    courses: Annotated[Count, Field(ge=1, le=MAX_COURSES)] | None = setting(
        None, "N", "how many to simulate"
    )
    systematic_mm: Annotated[Deviations, in_units(MILLIMETRES)] | None = setting(
        None, "SD", "their setup error: 1 or 3 values (default: from setup-mm)", split=split_sizes
    )
    range_sd_percent: Annotated[Percent, in_units(PERCENT)] | None = setting(
        None, "SD", "their range error (default: from range-percent)"
    )
    seed: Annotated[Count, Field(ge=0)] = setting(0, "N", "for all that is drawn at random")


class ImportSettings(Stage):
    """A plan from another system"""

    commands = _IMPORTING

    plan: File | None = setting(None, "RN.dcm", "an RT Ion Plan for the case", locate=_file)


class OutputSettings(Stage):
    """What else is calculated from the finished plans

    An evaluation does not take these over from its run, and they change no optimisation; except for
    the alpha over beta, where a goal or an objective reads the variable RBE.
    """

    equal_coverage: CoveragePercent = setting(
        None, "PERCENT", "scale each plan to this worst target D98", bare=USUAL_COVERAGE_PERCENT
    )
    let: bool = setting(False, help="add the dose-averaged LET")
    alpha_beta_gy: AlphaBeta | dict[str, AlphaBeta] | None = setting(
        None,
        "GY",
        "add McNamara's RBE too, for this alpha over beta",
        names=("--variable-rbe",),
        bare=USUAL_ALPHA_BETA_GY,
    )
    reference_dose: Files = setting(
        [],
        "RD.dcm ...",
        "RT Doses to compare with, of the plan or of its beams",
        locate=_references,
        commands=_IMPORTING,
    )
    gamma: GammaCriteria = setting(
        (3.0, 2.0),
        "PERCENT,MM",
        "the criteria of that comparison",
        split=lambda text: tuple(re.split("[,/]", text)),
    )
    preset: bool = setting(
        False, help="judge on 14 shifts x 2 range errors", commands=("evaluate",)
    )
    random: Count | None = setting(None, "N", "judge on N Gaussian errors", commands=("evaluate",))


class Settings(
    OutputSettings,
    ImportSettings,
    CourseSettings,
    GoalSettings,
    ImageSettings,
    SearchSettings,
    BeamChoiceSettings,
    PlanSettings,
    ErrorSettings,
    PrescriptionSettings,
    CaseSettings,
):
    """All the settings of a run. docs/settings.md explains each."""

    @property
    def levels_gy(self) -> dict[str, float]:
        """The table of `dose_gy`, which is empty if that is one number."""
        return self.dose_gy if isinstance(self.dose_gy, dict) else {}

    @property
    def chooses_beams(self) -> bool:
        return isinstance(self.gantry, str)

    @property
    def beam_count(self) -> int | None:
        """How many beams are to be chosen, if `gantry` says so."""
        return int(str(self.gantry).partition(":")[2] or 0) or None

    def further_errors(self) -> dict[str, Any]:
        """Return the sizes that go with any scenario model, unless they are 0."""
        sizes = {"rotation_deg": self.rotation_deg, "random_mm": self.random_mm}
        return {name: size for name, size in sizes.items() if np.any(size)}

    def scenario_table(self) -> dict[str, Any]:
        """Return the errors as the table of a scenario model."""
        table = self.scenarios or {
            "model": "setupScen",
            "radius_mm": self.setup_mm,
            "directions": self.directions,
            "range_percent": self.range_percent,
        }
        return table | self.further_errors()

    def errors(self) -> ErrorModel:
        if self.scenarios:
            return errors_described(self.scenario_table(), {})
        sizes = ErrorSizes(self.setup_mm, self.range_percent, self.rotation_deg, self.random_mm)
        return ErrorModel(sizes.on_margin(self.directions), sizes)

    @property
    def chosen_machine(self) -> Machine:
        machine = self.machine or built_in(self.radiation)
        machine.check_radiation(self.radiation)
        return machine

    @property
    def densities(self) -> Densities:
        table = np.array(sorted(self.calibration)) if self.calibration else USUAL_CALIBRATION
        return Densities(table, self.count_outside, self.radiation == "photons")

    def dose_engine(self, name: str | None) -> DoseEngine:
        return named_engine(name, self.chosen_machine, self.densities, self.grid_mm)

    def beam_setup(self, directions: Sequence[Direction] = ()) -> BeamSetup:
        """Return the beams from some directions, or else from those that are set."""
        gantry: Any = [one.gantry for one in directions] or self.gantry
        couch = [one.couch for one in directions] or self.couch
        return BeamSetup(
            self.chosen_machine,
            gantry,
            couch * len(gantry) if len(couch) == 1 else couch,
            self.spot_mm,
            self.isocentre_mm or None,
            range_shifter=self.range_shifter,
            air_gap_mm=self.air_gap_mm,
            focus=self.focus,
        )

    def plan_setup(self) -> PlanSetup:
        """Return all that is set for a plan, and refuse what does not go together."""
        if self.radiation == "carbon" and not self.quantity:
            raise InputError(
                "Carbon has a variable RBE, but the plugin takes only a constant RBE. For the "
                f"physical dose, give quantity={DOSE!r}, if need be with an rbe."
            )
        check_rbe(self.rbe, self.quantity)
        read_choices(self.range_shifter, self.chosen_machine)
        solver_for(self.solver)
        # An option of the problem is the setting of the same name.
        given = {key: getattr(self, key) for key in KEYS & ProblemOptions.model_fields.keys()}
        given |= smoothing(self.max_approximation, self.p_norm)
        given |= {"mode": formulated_as(self.mode), "ignore_idle": True}
        options = ProblemOptions(
            **{key: value for key, value in given.items() if value is not None}
        )
        errors = self.errors()
        options.check_margin(errors)
        engine = self.dose_engine(self.engine)
        return PlanSetup(
            self.chosen_machine, engine, errors, options, self.rbe, self.fractions, self.fractions
        )


KEYS = Settings.model_fields.keys()


def keys_of(*stages: type[Stage]) -> set[str]:
    return {key for stage in stages for key in stage.model_fields}


def declaration_of(key: str) -> Declaration:
    notes = Settings.model_fields[key].metadata
    return next((note for note in notes if isinstance(note, Declaration)), Declaration())


def keys_for(command: str) -> Iterator[tuple[type[Stage], str]]:
    """Yield the settings that a command takes, each after its stage."""
    for stage in Stage.__subclasses__():
        for key in stage.model_fields:
            if command in (declaration_of(key).commands or stage.commands):
                yield stage, key


def command_flags(command: str) -> Iterator[tuple[str, str, Any, Flag]]:
    """Yield the heading, the key, the default and the flag of each setting that a command takes.

    Examples
    --------
    >>> "setup_mm" in [key for _, key, _, _ in command_flags("plan")]
    True
    """
    for stage, key in keys_for(command):
        if flag := declaration_of(key).flag:
            field, heading = stage.model_fields[key], (stage.__doc__ or "").split("\n")[0]
            yield heading, key, None if field.default_factory else field.default, flag
