"""Reading a network, and fitting, testing, validating and applying a recursive logit on it."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.network import Network
from glam_spark.data.paths import Journeys
from glam_spark.data.scope import folded
from glam_spark.engine.base import Engine
from glam_spark.engine.blocks import Blocks, Shared
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import R, Steps, drive, together
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs import estimates
from glam_spark.jobs.inputs import Inputs
from glam_spark.jobs.markets import limits_of
from glam_spark.jobs.outcome import Outcome, Part, small_table
from glam_spark.jobs.route_choice import RouteEstimates, RouteFacts, RouteSummary
from glam_spark.jobs.route_choice import tables as route_tables
from glam_spark.jobs.route_choice.inputs import fixed_values, read_inputs
from glam_spark.jobs.route_choice.link_values import scale_table, value_functions
from glam_spark.models.likelihood.hypotheses import Goodness, likelihood_ratio
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.route_choice import kernel
from glam_spark.models.route_choice.estimator import (
    NO_VALUES,
    Holdout,
    RouteFit,
    Specification,
    fit_routes,
    validate,
)
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.prediction import link_flows
from glam_spark.models.route_choice.values import Model, factorise
from glam_spark.progress import PASSING
from glam_spark.study.route_sections import EXPECTED_FLOW, RouteChoice
from glam_spark.study.schema import Bound
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_FROM_DEMAND = (
    "`expected_flow` is that of the demand; to have the one that was estimated on, give the "
    "observed paths too"
)


def route_choice(settings: RouteChoice, inputs: Inputs) -> Outcome[RouteSummary]:
    """Estimate on any observed paths, and load any demand."""
    engine, seed = inputs.engine, inputs.study.seed
    with ExitStack() as caches:
        read = read_inputs(settings, inputs, caches)
        network, graph, given = read.network, read.graph, read.journeys
        bounds = inputs.study.bounds
        summary: RouteSummary = {
            **_facts(network, graph, given, settings),
            "warnings": read.warnings,
            "flow_reference": None,
            "parameters": fixed_values(settings, bounds),
        }
        if settings.flowing and EXPECTED_FLOW not in map(folded, network.links.column_names):
            graph, summary["flow_reference"] = _with_expected_flow(
                network, graph, settings, bounds, engine, given
            )
            if "paths" not in given:
                summary["warnings"].append(JobWarning("flow_of_demand", _FROM_DEMAND))
        if settings.scale or settings.value_functions or "demand" in given:
            engine.will_run(kernel)
        specification = _specification(graph, settings, bounds, engine, given)
        x, parts = specification.box.lower, list[Part[Any]]()
        if paths := given.get("paths"):
            estimated, x = _estimate(specification, paths, settings, seed)
            estimated.tables["route_paths"] = route_tables.path_table(
                engine, paths.blocks, specification, x
            )
            parts.append(estimated)
        model = specification.model(x)
        if settings.value_functions:
            parts.append(value_functions(engine, read, graph, model, settings))
        if demand := given.get("demand"):
            parts.append(
                route_tables.load_demand(
                    engine, demand, read.demand_places, graph, model, settings, seed
                )
            )
        tables: dict[str, Table] = {}
        if settings.scale:
            tables["route_scales"] = scale_table(network.places, graph, x[-len(settings.scale) :])
        for part in parts:
            summary.update(part.summary)
            summary["warnings"] += part.warnings
            tables |= part.tables
        releases = [release for part in parts for release in part.caches]
        return Outcome(summary, tables, [*releases, caches.pop_all().close])


def check_network(settings: RouteChoice, inputs: Inputs) -> dict[str, Any]:
    """Check the network, paths and demand without estimating; return counts and warnings."""
    with ExitStack() as caches:
        read = read_inputs(settings, inputs, caches)
        facts = _facts(read.network, read.graph, read.journeys, settings)
        return {**facts, "warnings": read.warnings}


def _model_name(settings: RouteChoice) -> str:
    name = "NRL" if settings.scale else "RL"
    return f"{name}-LS" if settings.link_size else name


def _facts(
    network: Network, graph: Graph, given: Mapping[str, Journeys], settings: RouteChoice
) -> RouteFacts:
    facts = RouteFacts(
        model=_model_name(settings),
        links=graph.links,
        turns=int(graph.first[graph.links]),
        lon_lat=network.lon_lat,
    )
    dropped = {n: sum(e.count for e in some.counts.faults.values()) for n, some in given.items()}
    if "paths" in given:
        facts["trips"], facts["dropped_trips"] = given["paths"].counts.kept, dropped["paths"]
    if "demand" in given:
        facts["pairs"], facts["dropped_pairs"] = given["demand"].counts.kept, dropped["demand"]
    return facts


def _tastes(
    given: Mapping[str, float],
    graph: Graph,
    typical: Array | float,
    settings: RouteChoice,
    key: str,
) -> Array:
    """Arrange given tastes for a plain recursive logit (RL), with zero for those not given.

    Tastes at which it has no value functions are refused, in the name of the study's `key`.
    """
    tastes = np.array([given.get(name, 0.0) for name in settings.utility])
    if factorise(graph, graph.terms @ (tastes * typical)) is None:
        raise InputError(f"route_choice.{key}: at these values {NO_VALUES}")
    return tastes


def _specification(
    graph: Graph,
    settings: RouteChoice,
    bounds: Mapping[str, Bound],
    engine: Engine,
    given: Mapping[str, Journeys],
) -> Specification:
    typical = next(iter(given.values())).counts.typical
    box = Box(*limits_of(bounds, settings.parameters))
    return Specification(
        engine.share(graph.real()),
        settings.parameters,
        box.fixing_by_name(settings.parameters, settings.fixed),
        _tastes(settings.link_size, graph, typical, settings, "link_size")
        if settings.link_size
        else None,
        settings.max_passes,
        typical,
        settings.frequency_weights,
    )


def _with_expected_flow(
    network: Network,
    graph: Graph,
    settings: RouteChoice,
    bounds: Mapping[str, Bound],
    engine: Engine,
    given: Mapping[str, Journeys],
) -> tuple[Graph, dict[str, float]]:
    """Add the attribute `expected_flow` to the graph; return it and the tastes that gave the flow.

    The flow is that of the observed trips, or else of the demand, under a plain recursive logit
    without that attribute.
    """
    reference = settings.flow_reference or settings.link_size
    if not reference:
        if "paths" not in given:
            raise InputError("route_choice.flow_reference: give the tastes for `expected_flow`")
        plain = _specification(graph, settings, bounds, engine, given).plain()
        box = plain.box.fixing_by_name(settings.parameters, dict.fromkeys(settings.flowing, 0))
        plain = replace(plain, box=box)
        fitted = _drive(given["paths"].blocks, fit_routes(plain)).optimiser.point.x.tolist()
        pairs = zip(settings.utility, fitted, strict=False)
        reference = {name: value for name, value in pairs if name not in settings.flowing}
    journeys = next(iter(given.values()))
    tastes = _tastes(reference, graph, journeys.counts.typical, settings, "flow_reference")
    loading = partial(_flows, engine.share(graph), Model(tastes, None, None, tastes))
    flow = journeys.blocks.total(loading)
    if not flow.max() > 0:
        raise InputError("route_choice: no `expected_flow` could be found; check flow_reference")
    return network.graph(settings, flow / flow.max()), dict(reference)


def _flows(graph: Shared[Graph], model: Model, trips: Trips) -> Array:
    return link_flows(graph.value, model, trips)


def _drive(blocks: Blocks[Trips], steps: Steps[R]) -> R:
    passes = count(1)
    return drive(
        blocks,
        steps,
        lambda n: log.info(
            "route_choice: pass %d, %s running", next(passes), counted(n, "fit"), extra=PASSING
        ),
    )


def _fits(
    specification: Specification, settings: RouteChoice
) -> Steps[tuple[RouteFit, dict[str, RouteFit]]]:
    """Fit the model, and the restricted models to test it against, which are returned by name.

    A model with scales or link size starts from the plain recursive logit's estimates.
    """
    plain, others = specification.plain(), {}
    if specification.used[specification.tastes :].any() and plain.box.free.any():
        others["RL"] = yield from fit_routes(plain)
    fit = yield from fit_routes(specification, others["RL"].optimiser.point.x if others else None)
    if (
        others
        and (
            specification.box.clip(others["RL"].optimiser.point.x) != others["RL"].optimiser.point.x
        ).any()
    ):
        del others["RL"]  # fixed values keep it from being a special case
    start = fit.optimiser.point.x
    boxes = {
        name: specification.box.fixing_by_name(settings.parameters, test.fixed)
        for name, test in settings.tests.items()
    }
    restricted = yield from together(
        fit_routes(replace(specification, box=box), start, key=f"tests.{name}.fixed")
        for name, box in boxes.items()
    )
    return fit, others | dict(zip(boxes, restricted, strict=True))


def _estimate(
    specification: Specification, paths: Journeys, settings: RouteChoice, seed: int
) -> tuple[Part[RouteEstimates], Array]:
    fit, others = _drive(paths.blocks, _fits(specification, settings))
    optimiser, trips, names = fit.optimiser, paths.counts.kept, settings.parameters

    def goodness(of: RouteFit) -> Goodness:
        return Goodness(of.optimiser.point.value, 0.0, of.free_parameters, paths.counts.weight)

    tests = [
        estimates.test_row(
            _model_name(settings), name, likelihood_ratio(goodness(other), goodness(fit))
        )
        for name, other in others.items()
    ]
    labels = estimates.taste_labels(names, optimiser.point.x, specification.box)
    rows = estimates.estimate_rows(fit.estimates(), labels)
    summary: RouteEstimates = {
        "link_choices": paths.counts.turns + trips,
        "log_likelihood": optimiser.point.value,
        "free_parameters": fit.free_parameters,
        "aic": 2 * (fit.free_parameters - optimiser.point.value),
        "bic": goodness(fit).bic,
        "converged": optimiser.converged,
        "passes": optimiser.passes,
        "parameters": estimates.column(rows, "taste", "estimate"),
        "standard_errors": estimates.column(rows, "taste", "standard_error"),
        "robust_errors": estimates.column(rows, "taste", "robust_error"),
        "tests": tests,
    }
    warnings = estimates.status_warnings(rows)
    if settings.weight:
        summary["weighted_trips"] = paths.counts.weight
    if settings.has_sampling_weights:
        warnings.append(JobWarning("sampling_weights", estimates.weighted_sample("robust")))
    for name, other in {
        "the fit": fit,
        **{f"the fit of {n}": o for n, o in others.items()},
    }.items():
        if not other.optimiser.converged:
            warnings.append(
                JobWarning(
                    "not_converged", f"{name} did not converge; raise route_choice.max_passes"
                )
            )
    rows = [row | {"kind": "scale" if row["name"] in settings.scale else "taste"} for row in rows]
    tables: dict[str, Table] = {
        "route_parameters": small_table(
            pa.Table.from_pylist(rows, pa.schema(estimates.ESTIMATE_COLUMNS))
        ),
        "route_tests": small_table(
            pa.Table.from_pylist(tests, estimates.TESTS).drop_columns("segment")
        ),
    }
    if settings.holdouts:
        splits = [Holdout(n, settings.holdout_fraction, seed) for n in range(settings.holdouts)]
        scored = route_tables.holdouts(
            _drive(paths.blocks, together(validate(fit, split) for split in splits))
        )
        warnings += scored.warnings
        summary, tables = summary | scored.summary, tables | scored.tables
    return Part(summary, tables, warnings), optimiser.point.x
