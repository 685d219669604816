"""`make_robust`: the one call that turns a toolkit plan into a robust one."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyRadPlan import Plan, validate_pln
from pyRadPlan.dose.engines import get_available_engines
from pyRadPlan.scenarios import ScenarioModel
from pyRadPlan.stf.generators import get_available_generators

from ..objectives.setup import check_rbe, smoothing
from ..physics.machines.base import RADIATION_MODES
from ..physics.machines.layers import read_choices
from ..text.messages import InputError, explained, match_name, notify
from .engines.choice import scenario_settings
from .engines.classes import SliceEngine
from .machines.plans import carried, machine_from, machine_of
from .problem.options import PROBLEM, RobustOptions
from .scenarios.models import error_model
from .scenarios.tables import scenario_model
from .setup import constant_model
from .spots.generators import CheckedGenerator, ScenarioSpots, VoxelSpots

#: The toolkit's generators that place spots over the whole target, which `ScenarioSpots` replaces.
_REPLACED_GENERATORS = ("IMPT", "photonIMRT")


def make_robust(
    pln: Plan,
    mode: str,
    scenarios: ScenarioModel | str | Mapping[str, Any],
    structures: Sequence[str] | None = None,
    *,
    partial_volumes: bool | None = None,
    rbe: float | None = None,
    quantity: str | None = None,
    engine: str | None = None,
    limit_hot_spots: bool | None = None,
    ignore_idle: bool | None = None,
    machine: Any = None,
    range_shifter: Any = None,
    air_gap_mm: float | None = None,
    single_field: bool | None = None,
    max_approximation: str | None = None,
    p_norm: float | None = None,
    focus: int | None = None,
    alpha_beta_gy: float | Mapping[str, float] | None = None,
    extra_margin_mm: float | None = None,
) -> Plan:
    """Return a copy of a plan that the toolkit's own three calls will plan robustly.

    Call it after setting the beams. It brings the plugin's spots and fast doses: it fills
    `scenarios`, `bio_model` and `machine`, and adds to `prop_stf`, `prop_dose_calc` and `prop_opt`.
    An option left out keeps what the plan has. Where the plan has no dose grid, the optimiser reads
    points 2.5 mm apart inside the structures.

    Parameters
    ----------
    pln : Plan
    mode : str
        One of `available_modes()`, or matRad's or pyRadPlan's name for it. An objective with a
        `robustness` of its own keeps that.
    scenarios : ScenarioModel, str or dict
        A model, its short name (``"wcScen"``), or its settings with that name under ``"model"``.
    structures : list of str, optional
        The structures whose objectives take `mode`; the rest are nominal. By default, all but the
        outer contour.
    partial_volumes : bool, default False
        Weight each dose voxel by the share of it that is inside the structure.
    rbe : float, optional
        A constant RBE, which becomes the plan's `bio_model`. The toolkit's is 1.1 for protons.
    quantity : str, optional
        ``"physical_dose"`` drops the plan's `bio_model`, for that dose times any `rbe`. Ions other
        than protons need it, since the toolkit gives them a variable RBE.
    engine : {"tables", "direct", "stock"}, default "tables"
        Beam tables; the same pencil beams spot by spot, to optimise and in `evaluate`; or the
        toolkit's own engine, to optimise. The last two need far more time and memory.
    limit_hot_spots : bool, default False
        Penalise hot spots until the patient's hottest 0.1 cc is under 115 % of the highest
        prescription nominally, and under 120 % in every scenario that the mode reads.
    ignore_idle : bool, default False
        True keeps targets without objectives from drawing spots, as
        matRad, `plan` and `compare` do. False is the toolkit's way, with a notice where it matters.
    machine : path, optional
        A ``.mat`` machine, an MCsquare beam model, or a TOML file that describes a machine.
    range_shifter : str, float, dict, or a list with one for each beam, default "auto"
        The name of one of the machine's, a water-equivalent thickness in mm, or "none". With
        "auto", a beam gets one of the machine's where the target is too shallow.
    air_gap_mm : float, default 50
        From a range shifter to the nearest skin.
    single_field : bool, default False
        Each beam alone must meet the targets' objectives, with an equal share of the dose.
    max_approximation : {"pnorm", "logsumexp", "none"}, optional
        How the worst-case modes smooth the maximum, as in the toolkit. By default, "pnorm".
    p_norm : float, optional
        The exponent of "pnorm": 10, or the toolkit's 30 if `max_approximation` names it.
    focus : int, default 1
        Which of a ``.mat`` machine's spot sizes to plan with, counted from 1.
    alpha_beta_gy : float or dict, optional
        With it, an objective whose quantity is ``"rbe_x_dose"`` reads the dose under McNamara's
        RBE. A dict gives it by structure, and under ``"default"`` for the rest.
    extra_margin_mm : float, default 0
        Under ``geometric_margin``, lengthen each shift of a target by this much: a wider PTV, for
        the same errors.

    Examples
    --------
    >>> pln = IonPlan(prop_stf={"gantry_angles": [0], "couch_angles": [0]})
    >>> pln = make_robust(pln, "scenario_margin", SetupScenarios(3, "axes"))
    >>> pln.prop_opt["problem"]
    'robust_fluence'
    """
    with explained("The plan"):
        robust = validate_pln(pln)  # A deep copy.
    if robust.radiation_mode not in RADIATION_MODES:
        raise InputError(
            f"Robust planning supports {', '.join(RADIATION_MODES)}, not {robust.radiation_mode}."
        )
    if robust.prop_opt.get("problem", PROBLEM) not in (PROBLEM, "nonlin_fluence"):
        raise InputError(
            f"The plan asks for the problem {robust.prop_opt['problem']!r}, which is not robust."
        )
    given = {
        "structures": [structures] if isinstance(structures, str) else structures,
        "partial_volumes": partial_volumes,
        "limit_hot_spots": limit_hot_spots,
        "ignore_idle": ignore_idle,
        "single_field": single_field,
        **_smoothing(robust, max_approximation, p_norm),
        "alpha_beta_gy": alpha_beta_gy,
        "extra_margin_mm": extra_margin_mm,
    }
    if machine is not None:
        robust.machine = carried(machine_from(machine))
    robust.scenarios = scenario_model(scenarios).model_copy(deep=True)
    errors = error_model(robust.scenarios)  # A model without a seed keeps this draw.
    _set_rbe(robust, rbe, quantity)
    robust.prop_dose_calc = scenario_settings(robust, engine)
    nozzle = {"range_shifter": range_shifter, "air_gap_mm": air_gap_mm, "focus": focus}
    robust.prop_stf = {
        **robust.prop_stf,
        **{name: value for name, value in nozzle.items() if value is not None},
        "generator": _generator(robust),
    }
    read_choices(robust.prop_stf.get("range_shifter"), machine_of(robust))  # Refuses a bad one.
    robust.prop_opt = {
        **robust.prop_opt,
        **{name: value for name, value in given.items() if value is not None},
        "problem": PROBLEM,
        "mode": mode,
    }
    options = RobustOptions.of(robust)
    options.chosen_solver()  # Refuses a bad one.
    options.check_margin(errors)
    robust.prop_opt["mode"] = options.mode
    return robust


def _set_rbe(pln: Plan, rbe: float | None, quantity: str | None) -> None:
    check_rbe(rbe, quantity)
    if quantity is None:
        constant_model(pln)  # Refuses a variable RBE.
    if rbe or quantity:
        pln.bio_model = "none" if rbe in (None, 1) else {"model": "constant_rbe", "rbe": rbe}


def _smoothing(pln: Plan, approximation: str | None, p_norm: float | None) -> dict[str, Any]:
    chosen = smoothing(approximation or pln.prop_opt.get("max_approximation"), p_norm)
    return chosen | {
        "p_norm": pln.prop_opt.get("p_norm", chosen["p_norm"]) if p_norm is None else p_norm
    }


def _generator(pln: Plan) -> str:
    generators = get_available_generators(pln)
    name = match_name(
        pln.prop_stf.get("generator", _REPLACED_GENERATORS[0]),
        [*generators, *_REPLACED_GENERATORS],
        "spot generator",
    )
    if name in _REPLACED_GENERATORS:
        engine = get_available_engines(pln.radiation_mode)[pln.prop_dose_calc["engine"]]
        return str((VoxelSpots if issubclass(engine, SliceEngine) else ScenarioSpots).short_name)
    if not issubclass(generators[name], CheckedGenerator):
        if machine_of(pln).digest:
            raise InputError(f"The spot generator {name!r} cannot take a machine from a file.")
        notify(
            f"The spot generator {name!r} is kept, but does not cover the target in every scenario."
        )
    return name
