"""The level of a sweep that maximises revenue, or surplus plus revenue."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.rounds import Steps, ask, together
from glam_spark.policy.congestion import equilibrate
from glam_spark.policy.question import Situation, Totals
from glam_spark.policy.scenarios import Outlook
from glam_spark.study.policy_sections import Sweep

# Each round tries levels these fractions of the way from the best to its neighbours. That finds
# the optimum to 0.02% of the range.
_FIRST_LEVELS, _ROUNDS, _ASIDE = 9, 6, (1 / 3, 2 / 3)


@dataclass(frozen=True)
class Optimum:
    sweep: str
    objective: str
    level: float
    value: float
    answer: dict[str, Any]  # what `Outlook.answer` gives at this level
    is_at_end: bool  # whether it ends the sweep's range, so that a better level may lie beyond


def optimise(name: str, sweep: Sweep, objective: str, j: int) -> Steps[Optimum]:
    """Find the best level in a sweep's range, by searching ever finer grids.

    `j` is the sweep's alternative. A block is a `Situation`.
    """
    low, high = min(sweep.scenarios), max(sweep.scenarios)
    levels = sorted({*sweep.scenarios, *np.linspace(low, high, _FIRST_LEVELS).tolist()})
    answers: dict[float, dict[str, Any]] = {}

    def value(level: float) -> float:
        answer = answers[level]
        if objective == "revenue":
            return float(answer[sweep.takings][j])
        gained = answer["revenue_after"][j] - answer["revenue_before"][j]
        return float(answer["surplus_change"] + (answer["charges"][j] if sweep.add else gained))

    for _ in range(_ROUNDS + 1):
        found = yield from together(_answer(name, sweep, level) for level in levels)
        answers |= dict(zip(levels, found, strict=True))
        tried = sorted(answers)
        at = int(np.argmax(np.nan_to_num([value(level) for level in tried], nan=-np.inf)))
        best, sides = tried[at], tried[max(at - 1, 0) : at + 2]
        levels = [best + part * (side - best) for side in sides if side != best for part in _ASIDE]
    return Optimum(name, objective, best, value(best), answers[best], best in (low, high))


def _answer(name: str, sweep: Sweep, level: float) -> Steps[dict[str, Any]]:
    scenario = sweep.scenario(level)
    outlook = Outlook("sweeps", name, scenario, level, (yield from equilibrate(scenario)))
    ((_, sums),) = (yield from ask(partial(_totals, outlook))).each()
    answer = outlook.answer(sums)
    if sums["undefined"] or not outlook.equilibrium.converged:
        return {key: np.nan * np.asarray(found) for key, found in answer.items()}
    return answer


def _totals(outlook: Outlook, situation: Situation) -> Totals:
    with np.errstate(over="ignore", invalid="ignore"):
        return Totals.of(outlook.measure(situation), situation, ())
