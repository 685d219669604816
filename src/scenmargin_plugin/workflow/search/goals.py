"""Meeting goals in their order."""

import logging
from functools import partial

from ...core.messages import notify
from ...evaluation.results import Results
from ...modes import MODES
from ...report.verdict import shortfall
from ...solve.steering import Steering
from ..assessment import Finished
from ..gauge import Gauge
from .bench import Bench, Journal
from .objectives import GoalObjectives

logger = logging.getLogger(__name__)

#: The iterations of the first round and of the others, and the most rounds.
_FIRST_ROUND, _ROUND, _MOST_ROUNDS = 40, 25, 24

_MOST_SOLVES = 4


def meet_goals(
    mode: str,
    objectives: GoalObjectives,
    bench: Bench,
    gauges: tuple[Gauge, Gauge],
    journal: Journal,
) -> Finished:
    """Steer the objectives in short rounds, read by the first gauge. Then solve to the end."""
    goals, (quick, final) = objectives.goals, gauges
    steering, weights = Steering(objectives.caps, objectives.hinders), None

    def misses_of(values: list[float], step: str) -> list[float]:
        misses = [
            100 * (goal.limit - value) * (1 if goal.at_least else -1) / objectives.dose_gy
            for goal, value in zip(goals, values, strict=True)
        ]
        met = sum(miss <= 0 for miss in misses)
        worst = f"; the furthest is off by {max(misses):.1f} % of the prescription"
        logger.info(
            "%s, %s: %d of %d goals met%s", mode, step, met, len(goals), worst * (met < len(goals))
        )
        logger.debug("Pressures %s, misses %s", steering.pressures, misses)
        return misses

    logger.info("%s: steering toward %d goals", mode, len(goals))
    tried, rounds = [], 0
    for solves in range(1, _MOST_SOLVES + 1):
        for _ in range(_MOST_ROUNDS // solves):
            cst = objectives.structure_set(objectives.tables(steering.pressures, mode))
            work = partial(bench.advance, cst, weights, _ROUND if rounds else _FIRST_ROUND)
            (plan, values), rounds = journal.step(work, quick), rounds + 1
            weights = plan.weights
            if steering.steer(misses_of(values, f"round {rounds}")):
                break
        tables = objectives.tables(steering.pressures, mode)
        logger.info("%s: solving to the end", mode)
        start = None if objectives.solved_afresh else weights
        work = partial(bench.solve, objectives.structure_set(tables), start)
        plan, values = journal.step(work, final)
        misses, weights = misses_of(values, f"full solve {solves}"), plan.weights
        tried.append(([miss <= 0 for miss in misses], [-miss for miss in misses], plan, tables))
        if all(steering.held(misses)):
            break
        steering.start_again(misses)
    *_, plan, tables = max(tried, key=lambda trial: trial[:2])
    obstacles = [steering.obstacle(n) for n in range(len(goals))]
    return journal.concluded(
        plan,
        rounds=rounds,
        solves=solves,
        objectives=tables,
        opposed_by=[None if n is None else goals[n].text for n in obstacles],
    )


def mention_missed_goals(results: Results) -> None:
    for name, plan in results.plans.items():
        outcomes, obstacles = results.goal_results(name), plan.solve["search"]["opposed_by"]
        for goal, outcome, obstacle in zip(results.goals, outcomes, obstacles, strict=True):
            if outcome["met"]:
                continue
            cause = (
                f"The earlier goal {obstacle!r} stands in its way."
                if obstacle
                else "No earlier goal stands in its way: try other beams or a smaller spot_mm."
            )
            if goal.basis != "nominal" and not MODES[name].reads_scenarios:
                cause += " It is judged under errors, and this mode reads the nominal dose alone."
            notify(f"{name} misses {goal.text!r} {shortfall(outcome, results)}. {cause}")
