"""Plain, nested and mixed logit, and latent class models."""

from typing import ClassVar, Self

import pandas as pd

from glam_spark.api.base import (
    Fitted,
    Frame,
    Joins,
    Specification,
    after_aggregating,
    data_tables,
    describe_model,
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
    """What the results of a logit and of a latent class model have in common."""

    __slots__ = ()
    _prefix: ClassVar[str]  # what its tables' names start with

    @property
    def fits(self) -> pd.DataFrame:
        """The measures of fit, and the scores on any holdout.

        Returns:
            A pandas frame with a row for each fitted model: one for each `segment` and, for latent
                classes, each number of `classes`. It has `cases`, `decision_makers`,
                `free_parameters`, `log_likelihood`, `adjusted_rho2`, `aic`, `bic`,
                `holdout_log_likelihood`, `converged` and the reason for any `failure`.
        """
        return self._frame(f"{self._prefix}_fits")

    @property
    def parameters(self) -> pd.DataFrame:
        """The estimates and their errors.

        Returns:
            A pandas frame with a row for each parameter and value of time, in each `segment` or
                `class` if there are any. It has `kind`, `name`, `status`, `estimate`,
                `standard_error` and `robust_error`, and for a logit `clustered_error`.
        """
        return self._frame(f"{self._prefix}_parameters")

    @property
    def tests(self) -> pd.DataFrame:
        """The hypothesis tests that were made along with the fit.

        Returns:
            A pandas frame with a row for each `test` of a `model` `against` another. It has
                `statistic`, `degrees_of_freedom`, `p_value` and `note`.
        """
        return self._frame(f"{self._prefix}_tests")

    @property
    def predictions(self) -> Frame:
        """The observed and predicted shares of the cases that were fitted or held out.

        Returns:
            A frame of the kind that was fitted, with a row for each case. It has `market` (the
                case's id), `sample`, and `observed_<alternative>` and `predicted_<alternative>` for
                each alternative.
        """
        return self._frame(f"{self._prefix}_predictions")

    def predict(self, frame: Frame, *, joins: Joins | None = None) -> Frame:
        """Predict each alternative's share in new cases.

        Args:
            frame: The new cases, as a pandas or Spark frame in the study's layout. They need no
                outcomes.
            joins: A frame or `None` for each entry of `data.join`, in order. Where none is given,
                the frame that was given to `fit` is used, or else the entry's `path`.

        Returns:
            A frame of the same kind, with the columns of `predictions`. The cases of a pandas frame
                come back in its order.

        Raises:
            InputError: If the frame lacks a column that the model needs, or has a bad value in one.

        Warns:
            UserWarning: If some cases are in a segment that has no model, and so are not predicted,
                or if there is another reason to doubt the predictions.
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
    """A fitted logit of any kind, as `Logit.fit` and `LogitResult.load` return it."""

    __slots__ = ()
    _job = _prefix = "logit"

    @property
    def sensitivity(self) -> pd.DataFrame:
        """How the fit changes with the assumed slopes of a network externality.

        Returns:
            A pandas frame with a row for each `multiple` of the slopes. It has `log_likelihood`,
                `converged` and `taste_<parameter>` for each parameter.

        Raises:
            InputError: If the study has no `logit.externality`.
        """
        return self._frame("logit_sensitivity", "logit.externality")

    @property
    def conditional_tastes(self) -> Frame:
        """Each decision-maker's random tastes, given the choices that they made.

        Returns:
            A frame of the kind that was fitted, with a row for each `decision_maker`. It has
                `sample`, and `mean_<taste>` and `deviation_<taste>` for each random taste.

        Raises:
            InputError: If the study has no `logit.random`.
        """
        return self._frame("logit_tastes", "logit.random")


class LatentClassResult(ChoiceResult):
    """A fitted latent class model, as `LatentClass.fit` and `LatentClassResult.load` return it.

    Classes are numbered from zero. Where several numbers of classes were tried, the estimates and
    predictions are those of the number that was chosen.
    """

    __slots__ = ()
    _job, _prefix = "latent_class", "class"

    @property
    def memberships(self) -> Frame:
        """Each decision-maker's chance of being in each class.

        Returns:
            A frame of the kind that was fitted, with a row for each `decision_maker`. It has
                `sample`, `weight`, the likeliest `class`, and `prior_<class>` and
                `posterior_<class>`, which are the chances before and after their choices are seen.
        """
        return self._frame("class_memberships")

    @property
    def candidates(self) -> pd.DataFrame:
        """The estimates for every number of classes that was fitted, whether chosen or not.

        Returns:
            A pandas frame with the columns of `parameters`, and the number of `classes`.

        Raises:
            InputError: If `latent_class.classes` has only one number.
        """
        return self._frame("class_candidates", "several numbers in latent_class.classes")

    @property
    def profiles(self) -> pd.DataFrame:
        """The size of each class, who is in it, and what they choose.

        Returns:
            A pandas frame with a row for each `class`, and one with a null class for the whole
                market. It has `size`, `posterior_size`, `mean_<variable>` and
                `share_<alternative>`.
        """
        return self._frame("class_profiles")

    @property
    def elasticities(self) -> pd.DataFrame:
        """The elasticities of the shares to each term of the utilities.

        Returns:
            A pandas frame with a row for each `class` and for the whole market, and each term of a
                `parameter` in an `alternative`. It has `elasticity_<alternative>` and
                `contribution_<alternative>` for each alternative that responds.
        """
        return self._frame("class_elasticities")

    @property
    def trace(self) -> pd.DataFrame:
        """The course of the search from each starting point.

        Returns:
            A pandas frame with a row for each step. It has `classes`, `start`, its `kind`, whether
                it was the `best`, `pass`, `step` and `log_likelihood`.
        """
        return self._frame("class_trace")


class Logit:
    """A multinomial, nested, cross-nested or mixed logit, estimated by maximum likelihood.

    In the plain model, a case chooses alternative `i` with probability `exp(V_i) / sum_j exp(V_j)`,
    where `V_i` is the sum of each taste times its term in the study's `utilities`. The `logit`
    section adds nests, scales, random tastes and segments.

    The study's `data.path`, `warehouse`, `engine` and `spark` are not used: the frame given to
    `fit` is the data, and decides the engine.

    Args:
        study: The study, as a mapping or the path of its file.

    Raises:
        InputError: If the study cannot be read or has a mistake.

    Examples:
        ```python
        result = Logit("conf/choices.yaml").fit(pd.read_csv("conf/choices.csv"))
        print(result.parameters)
        ```
    """

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("logit")

    def __repr__(self) -> str:
        study, settings = self._study, self._study.logit
        assert settings
        forms = {key: list(getattr(settings, key)) for key in ("nests", "scales", "random")}
        return describe_model(self, study, study.parameters, **forms, by=settings.by)

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> LogitResult:
        """Estimate the model and score any holdout, after aggregating if the study says so.

        Args:
            frame: The choices, as a pandas or Spark frame in the layout that the study's `data`
                describes.
            skims: The table of skims, if the study has `aggregate.fill.skims`.
            joins: A frame for each entry of `data.join`, in order. An entry that is given `None` is
                read from its `path`, as all are by default.

        Returns:
            The fitted model. A fit that did not converge is returned too, and its summary says so.

        Raises:
            InputError: If the data does not match the study, or the model cannot be estimated on
                it.
        """
        return LogitResult._fitted(self._study, frame, skims, joins)


class LatentClass:
    """A latent class model, in which each class of decision-makers has a logit of its own.

    The likelihood of a decision-maker's choices is `sum_s M(s) prod_t P(choice t | s)`, where
    `M(s)` is their chance of being in class `s` and `P` is that class's logit.

    The study's `data.path`, `warehouse`, `engine` and `spark` are not used: the frame given to
    `fit` is the data, and decides the engine.

    Args:
        study: The study, as a mapping or the path of its file. It needs a `latent_class` section.

    Raises:
        InputError: If the study cannot be read, has a mistake, or lacks that section.

    Examples:
        ```python
        result = LatentClass("conf/choices.yaml").fit(pd.read_csv("conf/choices.csv"))
        print(result.profiles)
        ```
    """

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).for_jobs("latent_class")
        if self._study.latent_class is None:
            raise InputError("the study has no `latent_class` section; add one, with `classes`")

    def __repr__(self) -> str:
        study, settings = self._study, self._study.latent_class
        assert settings
        facts = {"classes": settings.classes, "membership": settings.membership.model}
        return describe_model(self, study, study.parameters, **facts, by=settings.by)

    def fit(
        self, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
    ) -> LatentClassResult:
        """Fit each number of classes and choose one, after aggregating if the study says so.

        Args:
            frame: The choices, as a pandas or Spark frame in the layout that the study's `data`
                describes.
            skims: The table of skims, if the study has `aggregate.fill.skims`.
            joins: A frame for each entry of `data.join`, in order. An entry that is given `None` is
                read from its `path`, as all are by default.

        Returns:
            The fitted model, with the chosen number of classes.

        Raises:
            InputError: If the data does not match the study, or the model cannot be estimated on
                it.
        """
        return LatentClassResult._fitted(self._study, frame, skims, joins)
