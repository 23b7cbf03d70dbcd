"""The multinomial logit and latent class models."""

import warnings
from typing import ClassVar

import pandas as pd

from glam_spark.api.base import Fitted, Frame, Specification, prepare, study_of
from glam_spark.engine.frames import to_table
from glam_spark.errors import InputError
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.pipeline.choice import unpredicted_warning
from glam_spark.pipeline.latent_class import latent_class
from glam_spark.pipeline.logit import logit
from glam_spark.pipeline.markets import controlled, from_new
from glam_spark.pipeline.predictions import Models, predict, unpredicted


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

    def predict(self, frame: Frame) -> Frame:
        """Shares for new cases, which need no outcomes, as a frame of the same kind."""
        source, models, by = to_table(frame), self._models, self._study.choice_jobs[self._job].by
        new = from_new(source, self._study, "the frame", self._alternatives)
        try:
            new, _ = controlled(new, self._study, self._summary[self._job].get("first_stage"))
            for warning in unpredicted_warning(unpredicted(models, by, new)):
                warnings.warn(warning, stacklevel=2)
            rows = predict(self._job, models, by, None, new)
        finally:
            new.packed.release()
        return self._wide(f"{self._prefix}_predictions", rows)

    @property
    def _models(self) -> Models:
        fits = self._tables[f"{self._prefix}_fits"].collect().to_pylist()
        return {fit["segment"]: ChoiceModel.from_json(fit["model"]) for fit in fits if fit["model"]}


class LogitResult(ChoiceResult):
    """What `Logit.fit` and `LogitResult.load` return."""

    __slots__ = ()
    _job = _prefix = "logit"

    @property
    def sensitivity(self) -> pd.DataFrame:
        """A row for each multiple of the externality's slopes: the likelihood and the tastes."""
        return self._frame("logit_sensitivity", "logit.externality")


class LatentClassResult(ChoiceResult):
    """What `LatentClass.fit` and `LatentClassResult.load` return."""

    __slots__ = ()
    _job, _prefix = "latent_class", "class"

    @property
    def memberships(self) -> Frame:
        """A row for each decision-maker: the prior and the posterior chance of each class."""
        return self._frame("class_memberships")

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
    """A multinomial logit, specified by a study. Its paths and `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).serving("logit")

    def fit(self, frame: Frame, *, skims: Frame | None = None) -> LogitResult:
        """Aggregate if the study says so, estimate, and score any holdout."""
        markets, done = prepare(self._study, frame, skims)
        try:
            return LogitResult._of(self._study, done | {"logit": logit(markets, self._study)})
        finally:
            markets.packed.release()


class LatentClass:
    """A latent class model, specified by a study. Its paths and `spark` section are not used."""

    def __init__(self, study: Specification) -> None:
        self._study = study_of(study).serving("latent_class")
        if self._study.latent_class is None:
            raise InputError("the study has no `latent_class` section; add one, with `classes`")

    def fit(self, frame: Frame, *, skims: Frame | None = None) -> LatentClassResult:
        """Aggregate if the study says so, fit each number of classes, and choose one."""
        markets, done = prepare(self._study, frame, skims)
        try:
            done["latent_class"] = latent_class(markets, self._study)
        finally:
            markets.packed.release()
        return LatentClassResult._of(self._study, done)
