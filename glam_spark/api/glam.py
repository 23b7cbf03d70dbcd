"""The aggregation of trips into markets, and GLAM logit."""

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Joins,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    describe_model,
    join_tables,
    require_aggregate,
    runner_on,
    study_of,
    tell,
)
from glam_spark.api.order import like_markets
from glam_spark.errors import InputError
from glam_spark.workflow.registry import JOBS


class Aggregation(Result):
    """Trips grouped into markets, as `aggregate` returns them."""

    __slots__ = ()


class GlamResult(Fitted):
    """A fitted GLAM logit, as `Glam.fit` and `GlamResult.load` return it."""

    __slots__ = ()
    _job = "estimate"

    @property
    def tastes(self) -> Frame:
        """The tastes of each market that was fitted.

        Returns:
            A frame of the kind that was fitted, with a row for each training `market`. It has
                `cluster`, `status`, `taste_<parameter>`, `observed_<alternative>` and
                `fitted_<alternative>`, and for the posterior `error_<parameter>`.
        """
        return self._frame("tastes")

    @property
    def priors(self) -> pd.DataFrame:
        """Each cluster's prior tastes, pass by pass.

        Returns:
            A pandas frame with a row for each `pass` and `cluster`, though for the posterior only
                the last pass. It has `objective`, `gap`, the cluster's number of `markets` and
                `prior_<parameter>`.
        """
        return self._frame("priors")

    @property
    def bootstrap(self) -> pd.DataFrame:
        """The bootstrap's errors and intervals.

        Returns:
            A pandas frame with a row for each `statistic` (`prior`, `mean` or `spread`) of each
                `parameter`. It has `cluster`, `estimate`, `error`, `low` and `high`.

        Raises:
            InputError: If the study has no `estimate.bootstrap`.
        """
        return self._frame("bootstrap", "estimate.bootstrap")

    @property
    def tuning(self) -> pd.DataFrame:
        """The validation scores of the settings that tuning tried.

        Returns:
            A pandas frame with a row for each point of the grid. It has `clusters`, `tolerance`,
                `neighbours`, `mae`, `accuracy`, `adjusted_r2`, `converged` and `chosen`.

        Raises:
            InputError: If the study has no `estimate.tune`.
        """
        return self._frame("tuning", "estimate.tune")

    @property
    def assignments(self) -> Frame:
        """The tastes and shares that were predicted for the held-out markets.

        Returns:
            A frame of the kind that was fitted, with a row for each held-out `market`. It has
                `cluster`, `neighbours`, `taste_<parameter>`, `observed_<alternative>` and
                `predicted_<alternative>`.

        Raises:
            InputError: If the study lacks `data.holdout` or an `assign` section.
        """
        return self._frame("assignments", "data.holdout and an `assign` section")

    def predict(self, frame: Frame, *, joins: Joins | None = None) -> Frame:
        """Predict the tastes and shares of new markets from the fitted markets near them.

        Args:
            frame: The new markets, as a pandas or Spark frame in the study's layout. They need no
                outcomes.
            joins: A frame or `None` for each entry of `data.join`, in order. Where none is given,
                the frame that was given to `fit` is used, or else the entry's `path`.

        Returns:
            A frame of the same kind, with the columns of `assignments`. The markets of a pandas
                frame come back in its order.

        Raises:
            InputError: If the study has no `assign` section, or the frame lacks a column that the
                model needs.

        Warns:
            UserWarning: If there is a reason to doubt the predictions, such as a saved control
                function without its residuals.
        """
        if self._study.assign is None:
            raise InputError("predict finds neighbours, so fit a study with an `assign` section")
        tables = self._new_tables("assign.path", frame, joins)
        runner = runner_on(tables, self._study, ["assign"], [self])
        assigned = self._of(self._study, runner)
        self._caches += assigned._caches
        found = assigned._summary["assign"]["warnings"]
        tell(w for w in found if w.kind == "unstored_residuals" or w.subject == "assign.path")
        rows = assigned._tables["assignments"]
        assigned._reorder("assignments", like_markets(rows, runner.new["assign.path"]))
        return assigned.assignments


class Glam:
    """GLAM logit, in which every market has tastes of its own.

    By default a market's tastes are those nearest to its cluster's prior that reproduce its shares.
    They minimise `|tastes - prior|^2` within the study's `bounds`, while every fitted log ratio of
    two shares is within `estimate.tolerance` of the observed one. With `estimate.method: posterior`
    they are posterior means under a Gaussian prior.

    The study's `data.path`, `warehouse`, `engine` and `spark` are not used: the frame given to
    `fit` is the data, and decides the engine.

    Args:
        study: The study, as a mapping or the path of its file.

    Raises:
        InputError: If the study cannot be read or has a mistake.

    Examples:
        ```python
        result = Glam("conf/markets.yaml").fit(pd.read_csv("conf/markets.csv"))
        print(result.tastes)
        ```
    """

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("estimate")

    def __repr__(self) -> str:
        study, settings = self._study, self._study.estimate
        assert settings
        facts = {"method": settings.method, "clusters": settings.clusters}
        return describe_model(self, study, study.parameters, **facts)

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> GlamResult:
        """Estimate each market's tastes, after aggregating if the study says so.

        If the study has `data.holdout` and an `assign` section, the held-out markets are predicted
        and scored too.

        Args:
            frame: The choices, as a pandas or Spark frame in the layout that the study's `data`
                describes.
            skims: The table of skims, if the study has `aggregate.fill.skims`.
            joins: A frame for each entry of `data.join`, in order. An entry that is given `None` is
                read from its `path`, as all are by default.

        Returns:
            The fitted model.

        Raises:
            InputError: If the data does not match the study, or the model cannot be estimated on
                it.
        """
        study = self._study
        jobs = after_aggregating(study, "estimate")
        if study.assign and study.data.holdout:
            jobs.append("assign")
        tables = data_tables(study, frame, skims, joins)
        result = GlamResult._of(study, runner_on(tables, study, jobs))
        result._joins = join_tables(study, joins)
        return result


def aggregate(
    study: Specification, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
) -> Aggregation:
    """Group trips into markets, as the study's `aggregate` section says.

    Args:
        study: The study, as a mapping or the path of its file.
        frame: The trips, as a pandas or Spark frame in the layout that the study's `data`
            describes.
        skims: The table of skims, if the study has `aggregate.fill.skims`.
        joins: A frame for each entry of `data.join`, in order. An entry that is given `None` is
            read from its `path`, as all are by default.

    Returns:
        The markets, and a summary that counts them.

    Raises:
        InputError: If the study has no `aggregate` section, or it or the data has a mistake.

    Examples:
        ```python
        markets = aggregate("conf/trips.yaml", trips).markets
        ```
    """
    checked = study_of(study)
    require_aggregate(checked)
    # Naming the study's later jobs makes the markets keep every column that those would need.
    later = [job for job in JOBS if job != "aggregate" and getattr(checked, job)]
    tables = data_tables(checked, frame, skims, joins)
    return Aggregation._of(checked, runner_on(tables, checked, ["aggregate"], on_demand=later))
