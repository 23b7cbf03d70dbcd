"""Route choice by the recursive logit and its nested form."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Specification,
    describe_model,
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
    """A fitted route choice model, as `RouteChoice.fit`, `predict` and `load` return it."""

    __slots__ = ()
    _job = "route_choice"

    @property
    def parameters(self) -> pd.DataFrame:
        """The estimates and their errors.

        Returns:
            A pandas frame with a row for each parameter. It has `kind` (`taste` or `scale`),
                `name`, `status`, `estimate`, `standard_error` and `robust_error`.

        Raises:
            InputError: If no `paths` were given.
        """
        return self._frame("route_parameters", "network.paths")

    @property
    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio tests that were made along with the fit.

        Returns:
            A pandas frame with a row for each `test` of the `model` `against` a restriction. It has
                `statistic`, `degrees_of_freedom`, `p_value` and `note`.

        Raises:
            InputError: If no `paths` were given.
        """
        return self._frame("route_tests", "network.paths")

    @property
    def holdouts(self) -> pd.DataFrame:
        """The loss on each sample of held-out trips.

        Returns:
            A pandas frame with a row for each `sample`. It has `trips`, `converged` and `loss`,
                which is minus the mean log-probability of the held-out paths.

        Raises:
            InputError: If the study has no `route_choice.holdouts`, or no `paths` were given.
        """
        return self._frame("route_holdouts", "route_choice.holdouts")

    @property
    def scales(self) -> pd.DataFrame:
        """The scale of the choice that is made on leaving each link.

        Returns:
            A pandas frame with a row for each `link`, and its `scale`.

        Raises:
            InputError: If the study has no `route_choice.scale`.
        """
        return self._frame("route_scales", "route_choice.scale")

    @property
    def values(self) -> Frame:
        """The expected maximum utility from each link to the listed destinations.

        Returns:
            A frame of the kind that was given, with a row for each `destination` and `link`, and
                its `value`.

        Raises:
            InputError: If the study has no `route_choice.value_functions`.
        """
        return self._frame("route_values", "route_choice.value_functions")

    @property
    def paths(self) -> Frame:
        """The probability of each observed path.

        Returns:
            A frame of the kind that was given, with a row for each `trip`. It has its number of
                `links`, `log_probability` and `probability`.

        Raises:
            InputError: If no `paths` were given.
        """
        return self._frame("route_paths", "network.paths")

    @property
    def flows(self) -> pd.DataFrame:
        """The demand's expected flow on each link.

        Returns:
            A pandas frame with a row for each `link`. It has `flow` and, if the nodes were given,
                `from_x`, `from_y`, `to_x` and `to_y`.

        Raises:
            InputError: If no `demand` was given.
        """
        return self._frame("route_flows", "network.demand")

    @property
    def skims(self) -> Frame:
        """The log-sum and the expected attributes of a trip between each pair of the demand.

        Returns:
            A frame of the kind that was given, with a row for each `origin` and `destination`. It
                has `trips`, `logsum` and `expected_<parameter>`, which is that term's expected sum
                along the path.

        Raises:
            InputError: If no `demand` was given.
        """
        return self._frame("route_skims", "network.demand")

    @property
    def simulated(self) -> Frame:
        """Paths drawn from the model for the demand, in the form that `fit` takes as `paths`.

        Returns:
            A frame of the kind that was given, with a row for each `step` of each simulated `trip`.
                It has `origin`, `destination` and `link`.

        Raises:
            InputError: If the study has no `route_choice.simulate`, or no `demand` was given.
        """
        return self._frame("route_simulated", "route_choice.simulate")

    def predict(self, **tables: Any) -> "RouteChoiceResult":
        """Apply the estimates, held fixed, to the paths or the demand of a network.

        Args:
            **tables: All the network's tables, as `RouteChoice.fit` takes them. The network may
                differ from the one that was fitted.

        Returns:
            A new result, with `paths` if paths were given, and with `flows` and `skims` if a demand
                was. The trips or pairs of a pandas frame come back in its order.

        Raises:
            InputError: If a table is missing, unknown or has a mistake, or the estimates give this
                network no finite value functions.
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
    """A recursive logit of route choice, plain or nested, which needs no sets of paths.

    In the plain model, a traveller on link `k` takes the next link `a` with probability `exp(v(a|k)
    + V(a) - V(k))`. Here `v` is the utility of that step, and `V(k) = log sum_a exp(v(a|k) + V(a))`
    is the expected maximum utility from `k` to the destination.

    The paths in the study's `network` are not used, nor are its `warehouse`, `engine` and `spark`:
    the tables are given to `fit`.

    Args:
        study: The study, as a mapping or the path of its file. It needs a `route_choice` section.

    Raises:
        InputError: If the study cannot be read, has a mistake, or lacks that section.

    Examples:
        ```python
        result = RouteChoice("conf/routes.yaml").fit(links=links, nodes=nodes, paths=paths)
        print(result.parameters)
        ```
    """

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study)
        if self._study.route_choice is None:
            raise InputError("the study has no `route_choice` section; add one, with `utility`")

    def __repr__(self) -> str:
        settings = self._study.route_choice
        assert settings
        return describe_model(self, self._study, settings.parameters, scale=list(settings.scale))

    def fit(self, **tables: Any) -> RouteChoiceResult:
        """Estimate the model on any observed paths, and load any demand onto the network.

        Args:
            **tables: The network's tables by name: `links`, `turns`, `destinations`, `nodes`,
                `movements`, `paths` and `demand`, as far as its form needs them. Each is a pandas
                or Spark frame, or the path of a TNTP file. At least one of `paths` and `demand` is
                needed.

        Returns:
            The fitted model.

        Raises:
            InputError: If a table is missing, unknown or has a mistake, or the model cannot be
                estimated.
        """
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
