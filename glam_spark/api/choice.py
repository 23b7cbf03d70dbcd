"""The logit, plain, nested or mixed; and latent class models."""

from typing import ClassVar, Self

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Joins,
    Specification,
    after_aggregating,
    data_tables,
    join_tables,
    runner_on,
    study_of,
    tell,
)
from glam_spark.api.order import like_markets
from glam_spark.errors import InputError
from glam_spark.jobs.choice.fitting import unpredicted_warning
from glam_spark.jobs.choice.predictions import Models, predict, stored_models, unpredicted
from glam_spark.jobs.markets import controlled, new_alternatives
from glam_spark.jobs.residuals import Residuals, has_residuals, unstored_warning
from glam_spark.study.schema import Study


class ChoiceResult(Fitted):
    """Frames with a row for each case or person are of the kind fitted; the rest are pandas."""

    __slots__ = ()
    _prefix: ClassVar[str]  # of its tables' names

    @property
    def fits(self) -> pd.DataFrame:
        """A row for each segment, and each number of classes: measures of fit, holdout scores."""
        return self._frame(f"{self._prefix}_fits")

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each parameter and value of time: the estimate and its errors."""
        return self._frame(f"{self._prefix}_parameters")

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test that the job made."""
        return self._frame(f"{self._prefix}_tests")

    @property
    def predictions(self) -> Frame:
        """A row for each training and held-out case: observed and predicted shares."""
        return self._frame(f"{self._prefix}_predictions")

    def predict(self, frame: Frame, *, joins: Joins | None = None) -> Frame:
        """Shares for new cases, which need no outcomes, as a frame of the same kind.

        A pandas frame's cases come back in its order.
        """
        study, models, by = self._study, self._models, self._study.choice_jobs[self._job].by
        summary, name = self._summary[self._job], f"{self._prefix}_predictions"
        with runner_on(self._new_tables(f"{self._job}.path", frame, joins), study, []) as runner:
            runner.levels = summary.get("levels", {})
            new = runner.new_markets(self._job, summary["alternatives"])
            assert new
            new, _ = controlled(new, study, summary.get("first_stage"))
            residuals, found = Residuals.of(study, new.packed.design), runner.warnings
            if residuals.names:
                known = residuals.in_tables([new.engine.adopt(self._tables[name])])
                new = residuals.kept_by(new, known)
                found += unstored_warning(has_residuals(summary))
            tell(found + unpredicted_warning(unpredicted(models, by, new)))
            rows = predict(self._job, models, by, residuals, None, new)
        further = new_alternatives(new, summary["alternatives"])
        return self._wide(name, like_markets(rows, new) or rows, (), new_alternatives=further)

    @classmethod
    def _fitted(cls, study: Study, frame: Frame, skims: Frame | None, joins: Joins | None) -> Self:
        tables, name = data_tables(study, frame, skims, joins), f"{cls._prefix}_predictions"
        runner = runner_on(tables, study, after_aggregating(study, cls._job))
        result = cls._of(study, runner)
        result._joins = join_tables(study, joins)
        result._reorder(name, like_markets(result._tables[name], runner.markets))
        return result

    @property
    def _models(self) -> Models:
        return stored_models(self._tables[f"{self._prefix}_fits"])


class LogitResult(ChoiceResult):
    """What `Logit.fit` and `LogitResult.load` return."""

    __slots__ = ()
    _job = _prefix = "logit"

    @property
    def sensitivity(self) -> pd.DataFrame:
        """A row for each multiple of the externality's slopes: the likelihood and the tastes."""
        return self._frame("logit_sensitivity", "logit.externality")

    @property
    def conditional_tastes(self) -> Frame:
        """A row for each decision-maker: their tastes' means and deviations, given choices."""
        return self._frame("logit_tastes", "logit.random")


class LatentClassResult(ChoiceResult):
    """What `LatentClass.fit` and `LatentClassResult.load` return."""

    __slots__ = ()
    _job, _prefix = "latent_class", "class"

    @property
    def memberships(self) -> Frame:
        """A row for each decision-maker: the prior and the posterior chance of each class."""
        return self._frame("class_memberships")

    @property
    def candidates(self) -> pd.DataFrame:
        """A row for each parameter of every number of classes that was fitted, chosen or not."""
        return self._frame("class_candidates", "several numbers in latent_class.classes")

    @property
    def profiles(self) -> pd.DataFrame:
        """A row for each class and the market: size, mean variables, shares of alternatives."""
        return self._frame("class_profiles")

    @property
    def elasticities(self) -> pd.DataFrame:
        """A row for each term of a utility, in each class and in the market."""
        return self._frame("class_elasticities")

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each step of each start: the likelihood."""
        return self._frame("class_trace")


class Logit:
    """A logit of any kind, specified by a study. Its paths and `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("logit")

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> LogitResult:
        """Aggregate if the study says so, estimate, and score any holdout."""
        return LogitResult._fitted(self._study, frame, skims, joins)


class LatentClass:
    """A latent class model, specified by a study. Its paths and `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("latent_class")
        if self._study.latent_class is None:
            raise InputError("the study has no `latent_class` section; add one, with `classes`")

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> LatentClassResult:
        """Aggregate if the study says so, fit each number of classes, and choose one."""
        return LatentClassResult._fitted(self._study, frame, skims, joins)
