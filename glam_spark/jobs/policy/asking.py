"""Putting the policy's questions to one model, in one pass after calibration and congestion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from glam_spark.data.levers import Levers
from glam_spark.engine.arrow_expr import floats, whole
from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Design, grouping
from glam_spark.engine.hashing import hash_text
from glam_spark.engine.rounds import Steps, drive, together
from glam_spark.engine.tallies import Tally
from glam_spark.jobs.policy.source import Modelled, Source
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.counts import counts_of
from glam_spark.models.posterior.priors import Priors
from glam_spark.policy.calibration import Calibration, calibrate
from glam_spark.policy.congestion import equilibrate
from glam_spark.policy.demand import Demand
from glam_spark.policy.discount import Discounting
from glam_spark.policy.money import Amount, Money
from glam_spark.policy.optimum import Optimum, optimise
from glam_spark.policy.question import Grouping, Question, Situation, Totals
from glam_spark.policy.responses import Response
from glam_spark.policy.scenarios import Outlook
from glam_spark.policy.values import CompensatingVariation, ValueOfTime
from glam_spark.study.quantities import prices_of, times_of
from glam_spark.study.schema import Study

MAPS = {
    "responses": "own_elasticity",
    "value_of_time": "value_of_time",
    "compensating_variation": "compensating_variation",
    "scenarios": "surplus_change",
}


@dataclass(frozen=True)
class AnswerSums(Sums):
    """The sums over markets from which the answers are made."""

    totals: Tally[tuple[int, Grouping], Totals]  # by the question's position and grouping
    # [markets, trips] by kind: `predicted`, each `Modelled.reason`, and those of `_pivot_sizes`.
    sizes: Tally[str, Array]

    def size(self, kind: str) -> tuple[int, float]:
        """The number of markets of one kind, and their trips."""
        markets, trips = self.sizes.get(kind, (0, 0))
        return int(markets), float(trips)


@dataclass(frozen=True)
class Answered:
    """A block's sums, and its markets' own answers."""

    labels: pa.Table
    maps: dict[str, tuple[list[str], Array]]  # by column: the questions, and [market, question]
    sums: AnswerSums


@dataclass(frozen=True)
class Asking:
    """The questions, with all that executors need to answer them for a block of markets."""

    questions: Sequence[Question]
    groupings: dict[Grouping, str]  # each grouping of markets, with its name
    levers: Levers
    money: Money | None
    box: Box | None
    pivots: bool
    calibration: Calibration | None = None

    @classmethod
    def of(cls, study: Study, design: Design, source: Source) -> "Asking":
        assert study.policy
        settings, levers = study.policy, Levers.of(study, list(design.alternatives))
        groupings = {tuple(map(grouping, columns)): "|".join(columns) for columns in settings.by}
        if not groupings and study.segment_key:
            groupings = {("segment",): study.segment_key}
        money = _money(study, design, levers, source.typical)
        return cls(
            _questions(study, design, levers), groupings, levers, money, source.box, settings.pivot
        )

    def settled(
        self, study: Study, design: Design, blocks: Blocks[Modelled]
    ) -> tuple["Asking", list[Optimum]]:
        """Find any calibration, congested equilibria and best levels of sweeps.

        Returns a copy that holds the calibration and the equilibria, and the list of best levels.
        """
        assert study.policy
        asking, settings, names = self, study.policy, design.alternatives
        searches = [(n, s, goal) for n, s in settings.sweeps.items() for goal in s.maximise]
        is_congested = any(isinstance(q, Outlook) and q.scenario.congestion for q in self.questions)
        if not (settings.calibrate or searches or is_congested):
            return asking, []
        with blocks.flat_map(self._situations).cached() as situations:
            if not situations.sum(lambda situation: 1):
                return asking, []
            if settings.calibrate:
                found = drive(
                    situations, calibrate(settings.calibrate, names, _reference(study, names))
                )
                asking = replace(asking, calibration=found)
                situations = situations.map(found.applied)
            questions = drive(situations, together(map(_in_equilibrium, self.questions)))
            steps = (optimise(n, s, goal, names.index(s.alternative)) for n, s, goal in searches)
            return replace(asking, questions=questions), drive(situations, together(steps))

    def answer(self, block: Modelled) -> Answered:
        cases, trips = block.cases, floats(block.cases.labels["trips"])
        size, totals = np.array([len(cases), trips.sum()]), Tally[tuple[int, Grouping], Totals]()
        if block.known is None:
            return Answered(
                cases.labels, {}, AnswerSums(totals, Tally({block.reason or "unpredicted": size}))
            )
        (situation,) = self._situations(block)
        maps: dict[str, dict[str, Array]] = {}
        for i, question in enumerate(self.questions):
            with np.errstate(over="ignore", invalid="ignore"):  # such markets count as `undefined`
                measured = question.measure(situation)
            for by in question.groupings(list(self.groupings)):
                totals[i, by] = Totals.of(measured, situation, by)
            if measured.by_market is not None:
                maps.setdefault(MAPS[question.key], {})[question.name] = measured.by_market
        sizes = Tally({"predicted": size, block.reason: size})
        if self.pivots:
            sizes += _pivot_sizes(situation)
        found = {name: (list(of), np.column_stack([*of.values()])) for name, of in maps.items()}
        return Answered(cases.labels, found, AnswerSums(totals, sizes))

    def drawn_sums(
        self, priors: Priors, count: int, seed: int, block: Modelled
    ) -> Tally[int, AnswerSums]:
        """Answer the questions for a block under each of `count` draws of its posterior tastes."""
        draws = self._redrawn(priors, count, seed, block)
        return Tally((n, self.answer(drawn).sums) for n, drawn in enumerate(draws))

    def _redrawn(
        self, priors: Priors, count: int, seed: int, block: Modelled
    ) -> Iterator[Modelled]:
        if isinstance(block.known, Beliefs):
            assert self.box
            cases, guard = block.cases, self.box.clip(block.known.mean).T
            ids = hash_text(whole(cases.labels["market"]))
            for tastes in priors.draws(counts_of(cases), block.known, self.box, ids, count, seed):
                yield Modelled(cases, Demand.of_markets(tastes, guard))

    def _situations(self, block: Modelled) -> list[Situation]:
        cases, demand = block.cases, block.known
        if demand is None:
            return []
        if isinstance(demand, Beliefs):
            assert self.box
            demand = Demand.of_beliefs(demand, cases, self.box)
        if self.money:
            demand = demand.valued_by(self.money.parameters)
        if self.pivots:
            demand = demand.pivoted(cases, cases.shares.T)
        situation = Situation(cases, demand, floats(cases.labels["trips"]), self.levers, self.money)
        return [self.calibration.applied(situation) if self.calibration else situation]


def _money(study: Study, design: Design, levers: Levers, typical: Array | None) -> Money | None:
    if not study.policy or not (cost := study.policy.cost_parameter):
        return None
    prices = [
        Amount.of(name, quantity, design, levers)
        for name, quantities in prices_of(study, list(design.alternatives)).items()
        for quantity in quantities
    ]
    bound = study.bounds.get(cost)
    upper = bound.max if bound and bound.min != bound.max else None
    return Money(design.parameters.index(cost), prices, typical, upper)


def _questions(study: Study, design: Design, levers: Levers) -> list[Question]:
    assert study.policy
    settings, names = study.policy, list(design.alternatives)

    def times(parameter: str) -> list[Amount]:
        found, cost = times_of(study, names, parameter), settings.cost_parameter or ""
        return [Amount.of(name, time, design, levers, without=cost) for name, time in found.items()]

    return [
        *(
            Response(name, lever, [*map(names.index, levers.moved(lever))], settings.step)
            for name, lever in settings.responses.items()
        ),
        *(ValueOfTime(n, settings.units.time_scale, times(n)) for n in settings.value_of_time),
        *(CompensatingVariation(name, settings.tolls) for name in settings.compensating_variation),
        *(Outlook("scenarios", name, scenario) for name, scenario in settings.scenarios.items()),
        *(
            Outlook("sweeps", name, scenario, level)
            for name, sweep in settings.sweeps.items()
            for level, scenario in sweep.scenarios.items()
        ),
        *([Discounting(settings.discount)] if settings.discount else []),
    ]


def _reference(study: Study, alternatives: Sequence[str]) -> str:
    """Choose calibration's reference: the first alternative with no constant, or the first."""
    return min(alternatives, key=lambda n: not all(t.columns for t in study.utility(n).values()))


def _in_equilibrium(question: Question) -> Steps[Question]:
    if not isinstance(question, Outlook):
        return question
    return replace(question, equilibrium=(yield from equilibrate(question.scenario)))


def _pivot_sizes(situation: Situation) -> Tally[str, Array]:
    """Count markets and their trips by how pivoting on their observed shares treats them.

    The entry `observations` has the number of markets with a choice, and the sum of their weights,
    a weight being the trips that one observed trip stands for.
    """
    cases, trips = situation.cases, situation.trips
    used, offered = (cases.counts > 0).sum(axis=1), cases.available.sum(axis=1)
    kinds = {
        "unobserved": (used == 0) & (trips > 0),
        "with_zeros": (used > 0) & (used < offered),
        "fixed": (used == 1) & (offered > 1),
        "movable": used > 1,
    }
    sizes = Tally({kind: np.array([which.sum(), trips @ which]) for kind, which in kinds.items()})
    seen = cases.informative
    return sizes + Tally(observations=np.array([seen.sum(), cases.weight @ seen]))
