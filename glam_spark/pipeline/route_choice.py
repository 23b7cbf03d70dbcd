"""The `route_choice` job: read the network, fit, test, validate and predict."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.data.network import Network, read_network
from glam_spark.data.network_tables import Sheet
from glam_spark.data.paths import Journeys, fault_lines, read_demand, read_paths
from glam_spark.data.scope import folded
from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.blocks import Blocks, Shared
from glam_spark.engine.cases import Array
from glam_spark.engine.rounds import R, Steps, drive, together
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.models.likelihood.hypotheses import Goodness, likelihood_ratio
from glam_spark.models.likelihood.newton import Box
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
from glam_spark.pipeline import reporting, route_tables
from glam_spark.pipeline.outcome import Outcome
from glam_spark.study.route_sections import EXPECTED_FLOW, RouteChoice
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
_FROM_DEMAND = (
    "`expected_flow` is that of the demand; to have the one that was estimated on, give the "
    "observed paths too"
)
_READERS = {"paths": (read_paths, "trip"), "demand": (read_demand, "pair")}


def route_choice(tables: Mapping[str, Table], study: Study) -> Outcome:
    """`tables` has those of the network. The paths and the demand stay on their engine."""
    settings = study.route_choice
    assert settings
    with ExitStack() as caches:
        network, graph, engine, given = _read(tables, study, caches)
        summary, reference = _facts(network, graph, given, settings), None
        if settings.flowing and EXPECTED_FLOW not in map(folded, network.links.column_names):
            graph, reference = _with_expected_flow(network, graph, settings, engine, given)
            summary["warnings"] += [_FROM_DEMAND] * ("paths" not in given)
        specification = _specification(graph, settings, engine)
        x, parts = specification.box.lower, []
        summary |= {"flow_reference": reference, "parameters": dict(settings.fixed)}
        if paths := given.get("paths"):
            estimated, x = _estimate(specification, paths, settings, study.seed)
            estimated.tables["route_paths"] = route_tables.path_table(
                engine, paths.blocks, specification, x
            )
            parts.append(estimated)
        if demand := given.get("demand"):
            model = specification.model(x)
            parts.append(
                route_tables.load_demand(engine, demand, network.places, graph, model, study)
            )
            caches.callback(parts[-1].release)
        found: dict[str, Table] = {}
        for part in parts:
            summary["warnings"] += part.summary.pop("warnings", [])
            summary, found = summary | part.summary, found | part.tables
        return Outcome(summary, found, [caches.pop_all().close])


def check_network(tables: Mapping[str, Table], study: Study) -> dict[str, Any]:
    """Read and check everything, estimating nothing."""
    assert study.route_choice
    with ExitStack() as caches:
        network, graph, _, given = _read(tables, study, caches)
        return _facts(network, graph, given, study.route_choice)


def _read(
    tables: Mapping[str, Table], study: Study, caches: ExitStack
) -> tuple[Network, Graph, Table, dict[str, Journeys]]:
    """With any table on the engine that holds the journeys."""
    settings = study.route_choice
    assert settings
    _require_inputs(settings, tables)
    sheets = {n: Sheet(t.collect(), f"network.{n}") for n, t in tables.items() if n not in _READERS}
    network = read_network(sheets, study.network.lon_lat)
    engine, graph = (
        next(tables[name] for name in _READERS if name in tables),
        network.graph(settings, None),
    )
    log.info("route_choice: %s", counted(graph.links, "link"))
    context, given = engine.share((network.places, graph)), {}
    for name, (read, _) in _READERS.items():
        if name in tables:
            given[name] = read(tables[name], context, settings.bad_trips == "drop")
            caches.callback(given[name].blocks.release)
    return network, graph, engine, given


def _require_inputs(settings: RouteChoice, tables: Mapping[str, Table]) -> None:
    free = [name for name in settings.parameters if name not in settings.fixed]
    if "paths" not in tables and (free or settings.holdouts or "demand" not in tables):
        raise InputError(
            "network.paths: give observed paths; or, to predict only, `demand` with every "
            "parameter fixed"
        )
    if settings.simulate and "demand" not in tables:
        raise InputError("route_choice.simulate: give network.demand, the pairs to simulate")


def _model_name(settings: RouteChoice) -> str:
    return "N" * bool(settings.scale) + "RL" + "-LS" * bool(settings.link_size)


def _facts(
    network: Network, graph: Graph, given: Mapping[str, Journeys], settings: RouteChoice
) -> dict[str, Any]:
    facts: dict[str, Any] = {"model": _model_name(settings), "links": graph.links}
    facts |= {"turns": int(graph.first[graph.links]), "lon_lat": network.lon_lat, "warnings": []}
    for name, journeys in given.items():
        noun, faults = _READERS[name][1], journeys.counts.faults
        facts[f"{noun}s"] = journeys.counts.kept
        facts[f"dropped_{noun}s"] = sum(found.count for found in faults.values())
        facts["warnings"] += [f"dropped {line}" for line in fault_lines(faults, noun)]
    return facts


def _tastes(given: Mapping[str, float], graph: Graph, settings: RouteChoice, key: str) -> Array:
    """Of a plain RL that must have values; those not given are zero."""
    tastes = np.array([given.get(name, 0.0) for name in settings.utility])
    if factorise(graph, graph.terms @ tastes) is None:
        raise InputError(f"route_choice.{key}: at these values {NO_VALUES}")
    return tastes


def _fixing(box: Box, settings: RouteChoice, fixed: Mapping[str, float]) -> Box:
    values = np.array([fixed.get(name, np.nan) for name in settings.parameters])
    return box.fixing(~np.isnan(values), values)


def _specification(graph: Graph, settings: RouteChoice, engine: Table) -> Specification:
    endless = np.full(len(settings.parameters), np.inf)
    return Specification(
        engine.share(graph.real()),
        settings.parameters,
        _fixing(Box(-endless, endless), settings, settings.fixed),
        _tastes(settings.link_size, graph, settings, "link_size") if settings.link_size else None,
        settings.max_passes,
    )


def _with_expected_flow(
    network: Network,
    graph: Graph,
    settings: RouteChoice,
    engine: Table,
    given: Mapping[str, Journeys],
) -> tuple[Graph, dict[str, float]]:
    """The flow of the observed trips, or else of the demand, under an RL without that attribute."""
    reference = settings.flow_reference or settings.link_size
    if not reference:
        if "paths" not in given:
            raise InputError("route_choice.flow_reference: give the tastes for `expected_flow`")
        plain = _specification(graph, settings, engine).plain()
        plain = replace(plain, box=_fixing(plain.box, settings, dict.fromkeys(settings.flowing, 0)))
        fitted = _drive(given["paths"].blocks, fit_routes(plain)).climb.point.x.tolist()
        pairs = zip(settings.utility, fitted, strict=False)
        reference = {name: value for name, value in pairs if name not in settings.flowing}
    tastes = _tastes(reference, graph, settings, "flow_reference")
    loading = partial(_flows, engine.share(graph), Model(tastes, None, None, tastes))
    flow = next(iter(given.values())).blocks.total(loading)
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
        lambda n: log.info("route_choice: pass %d, %s running", next(passes), counted(n, "fit")),
    )


def _fits(
    specification: Specification, settings: RouteChoice
) -> Steps[tuple[RouteFit, dict[str, RouteFit]]]:
    """The fit, which starts from RL's, and those of the restrictions to test it against."""
    plain, others = specification.plain(), {}
    if specification.used[specification.tastes :].any() and plain.box.free.any():
        others["RL"] = yield from fit_routes(plain)
    fit = yield from fit_routes(specification, others["RL"].climb.point.x if others else None)
    if (
        others
        and (specification.box.clip(others["RL"].climb.point.x) != others["RL"].climb.point.x).any()
    ):
        del others["RL"]  # fixed values keep it from being a special case
    start = fit.climb.point.x
    boxes = {
        name: _fixing(specification.box, settings, test.fixed)
        for name, test in settings.tests.items()
    }
    restricted = yield from together(
        fit_routes(replace(specification, box=box), start, key=f"tests.{name}.fixed")
        for name, box in boxes.items()
    )
    return fit, others | dict(zip(boxes, restricted, strict=True))


def _estimate(
    specification: Specification, paths: Journeys, settings: RouteChoice, seed: int
) -> tuple[Outcome, Array]:
    fit, others = _drive(paths.blocks, _fits(specification, settings))
    climb, trips, names = fit.climb, paths.counts.kept, settings.parameters

    def goodness(of: RouteFit) -> Goodness:
        return Goodness(of.climb.point.value, 0.0, of.free_parameters, trips)

    tests = [
        reporting.test_row(
            _model_name(settings), name, likelihood_ratio(goodness(other), goodness(fit))
        )
        for name, other in others.items()
    ]
    labels = reporting.taste_labels(names, climb.point.x, specification.box)
    rows = reporting.estimate_rows(fit.estimates(), labels)
    summary: dict[str, Any] = {
        "link_choices": paths.counts.turns + trips,
        "log_likelihood": climb.point.value,
        "free_parameters": fit.free_parameters,
        "aic": 2 * (fit.free_parameters - climb.point.value),
        "bic": goodness(fit).bic,
        "converged": climb.converged,
        "passes": climb.passes,
        "parameters": reporting.column(rows, "taste", "estimate"),
        **{
            f"{k}_errors": reporting.column(rows, "taste", f"{k}_error")
            for k in ("standard", "robust")
        },
        "tests": tests,
        "warnings": reporting.status_warnings(rows),
    }
    for name, other in {
        "the fit": fit,
        **{f"the fit of {n}": o for n, o in others.items()},
    }.items():
        if not other.climb.converged:
            summary["warnings"].append(f"{name} did not converge; raise route_choice.max_passes")
    rows = [row | {"kind": "scale" if row["name"] in settings.scale else "taste"} for row in rows]
    tables: dict[str, Table] = {
        "route_parameters": ArrowTable(
            pa.Table.from_pylist(rows, pa.schema(reporting.ESTIMATE_COLUMNS))
        ),
        "route_tests": ArrowTable(
            pa.Table.from_pylist(tests, reporting.TESTS).drop_columns("segment")
        ),
    }
    if settings.holdouts:
        splits = [Holdout(n, settings.holdout_fraction, seed) for n in range(settings.holdouts)]
        scored = route_tables.holdouts(
            _drive(paths.blocks, together(validate(fit, split) for split in splits))
        )
        summary["warnings"] += scored.summary.pop("warnings")
        summary, tables = summary | scored.summary, tables | scored.tables
    return Outcome(summary, tables), climb.point.x
