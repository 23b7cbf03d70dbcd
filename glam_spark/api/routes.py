"""Route choice."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Specification,
    runner_on,
    study_of,
)
from glam_spark.api.order import like_rows, numbered_table
from glam_spark.backends import to_table
from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.data.dataset import ROW_NUMBER
from glam_spark.data.paths import DemandColumns
from glam_spark.data.scope import Scope
from glam_spark.data.tntp import is_tntp, read_tntp
from glam_spark.data.travellers import Travellers
from glam_spark.engine import expr as x
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, suggest
from glam_spark.jobs.outcome import small_table
from glam_spark.jobs.route_choice import NO_JOURNEYS
from glam_spark.study.route_sections import TABLES
from glam_spark.study.route_sections import RouteChoice as Settings
from glam_spark.study.schema import Study


class RouteChoiceResult(Fitted):
    """`paths`, `skims`, `values` and `simulated` are the kind of frame given; others, pandas."""

    __slots__ = ()
    _job = "route_choice"

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each parameter: the estimate and its errors."""
        return self._frame("route_parameters", "network.paths")

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each likelihood-ratio test."""
        return self._frame("route_tests", "network.paths")

    @property
    def holdouts(self) -> pd.DataFrame:
        """A row for each holdout sample: its loss."""
        return self._frame("route_holdouts", "route_choice.holdouts")

    @property
    def scales(self) -> pd.DataFrame:
        """A row for each link: the scale of the choice that is made on leaving it."""
        return self._frame("route_scales", "route_choice.scale")

    @property
    def values(self) -> Frame:
        """A row for each listed destination and link: the expected maximum utility from there."""
        return self._frame("route_values", "route_choice.value_functions")

    @property
    def paths(self) -> Frame:
        """A row for each observed path: its probability."""
        return self._frame("route_paths", "network.paths")

    @property
    def flows(self) -> pd.DataFrame:
        """A row for each link: the demand's expected flow."""
        return self._frame("route_flows", "network.demand")

    @property
    def skims(self) -> Frame:
        """A row for each pair of the demand: the log-sum, and each term's expected sum."""
        return self._frame("route_skims", "network.demand")

    @property
    def simulated(self) -> Frame:
        """A row for each step of each simulated path, in the form of `paths` to fit on."""
        return self._frame("route_simulated", "route_choice.simulate")

    def predict(self, **tables: Any) -> "RouteChoiceResult":
        """Apply the estimates, held fixed, to a network's `paths`, its `demand` or both.

        The rows for a pandas frame's trips or pairs come back in its order.
        """
        settings, fit = self._study.route_choice, self._summary[self._job]
        assert settings
        kept = {"fixed": fit["parameters"], "flow_reference": fit["flow_reference"] or {}}
        kept |= {
            "tests": {},
            "holdouts": 0,
            "simulate": settings.simulate if "demand" in tables else 0,
        }
        given = _tables(tables)
        if settings.weight and "paths" in given:  # new paths need no weights
            scope = Scope(given["paths"].schema, "paths")
            kept["weight"] = (
                settings.weight if all(map(scope.has, settings.weight.columns)) else None
            )
        study = self._study.model_copy(update={"route_choice": settings.model_copy(update=kept)})
        result = _run(study, given)
        _keep_orders(result, given, settings)
        return result


class RouteChoice:
    """A recursive logit, specified by a study. Its paths and `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study)
        if self._study.route_choice is None:
            raise InputError("the study has no `route_choice` section; add one, with `utility`")

    def fit(self, **tables: Any) -> RouteChoiceResult:
        """From a frame, or the path of a TNTP file, for each table that `network` would name."""
        return _run(self._study, _tables(tables))


def _tables(given: dict[str, Any]) -> dict[str, Table]:
    return {name: _table(name, source) for name, source in given.items() if source is not None}


def _run(study: Study, tables: dict[str, Table]) -> RouteChoiceResult:
    journeys = [name for name in ("paths", "demand") if name in tables]
    if not journeys:
        raise InputError(NO_JOURNEYS)
    # The paths come first, or else the demand, since their kind of frame decides the engine.
    named = {f"network.{name}": (f"network.{name}", tables[name]) for name in (*journeys, *tables)}
    return RouteChoiceResult._of(study, runner_on(named, study, ["route_choice"]))


def _keep_orders(result: RouteChoiceResult, given: dict[str, Table], settings: Settings) -> None:
    """Put the rows for a pandas frame's trips or pairs in its order."""
    for source, name in (("paths", "route_paths"), ("demand", "route_skims")):
        table, rows = given.get(source), result._tables.get(name)
        if table and isinstance(rows, EmbeddedTable) and ROW_NUMBER in table.schema.names:
            if source == "paths":
                keys = rows["trip"], x.text(Scope(table.schema, source).column("trip", source))
            else:
                travellers = Travellers.of(Scope(table.schema, source), settings)
                labels = {n: x.entry(rows["labels"], n, "text") for n in travellers.values}
                pair = x.identifier([rows["origin"], rows["destination"]])
                keys = (
                    replace(travellers, values=labels).identifier(pair),
                    travellers.identifier(DemandColumns.of(table).pair),
                )
            result._reorder(name, like_rows(rows, keys[0], table, keys[1]))


def _table(name: str, source: Any) -> Table:
    if name not in TABLES:
        raise InputError(f"a network has no table '{name}': {suggest(name, TABLES)}")
    if not isinstance(source, str | os.PathLike) or not is_tntp(str(source)):
        return numbered_table(source) if name in ("paths", "demand") else to_table(source)
    try:
        return small_table(read_tntp(name, Path(source).read_bytes(), str(source)))
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
