"""The comparison of GLAM with its paper's benchmark models."""

import pandas as pd

from glam_spark.api.base import (
    Frame,
    Joins,
    Result,
    Specification,
    after_aggregating,
    data_tables,
    runner_on,
    study_of,
)


class Comparison(Result):
    """The scores and estimates of several models of the same markets, as `compare` returns them."""

    __slots__ = ()

    @property
    def scores(self) -> pd.DataFrame:
        """How well each model predicts shares, in sample and on the holdout.

        Returns:
            A pandas frame with a row for each `model` and number of `neighbours`. It has
                `in_sample_mae`, `in_sample_accuracy` and `in_sample_adjusted_r2`, the same for
                `out_of_sample`, the `seconds` that the fit took, and the reason for any `failure`.
        """
        return self._frame("comparison")

    @property
    def parameters(self) -> pd.DataFrame:
        """The estimates of the compared models.

        Returns:
            A pandas frame with a row for each `model` and parameter. It has `kind`, `name`,
                `estimate`, `standard_error`, `robust_error` and `clustered_error`.
        """
        return self._frame("comparison_parameters")


def compare(
    study: Specification, frame: Frame, *, skims: Frame | None = None, joins: Joins | None = None
) -> Comparison:
    """Fit and score the study's `compare.models`, and GLAM if it has an `estimate` section.

    Args:
        study: The study, as a mapping or the path of its file.
        frame: The choices, as a pandas or Spark frame in the layout that the study's `data`
            describes.
        skims: The table of skims, if the study has `aggregate.fill.skims`.
        joins: A frame for each entry of `data.join`, in order. An entry that is given `None` is
            read from its `path`, as all are by default.

    Returns:
        The models' scores and estimates. A model that cannot be fitted has its reason in the
            scores' `failure`.

    Raises:
        InputError: If the study or the data has a mistake.

    Examples:
        ```python
        compared = compare("conf/compare.yaml", trips)
        print(compared.scores)
        ```
    """
    checked = study_of(study).for_jobs("compare")
    tables, jobs = data_tables(checked, frame, skims, joins), after_aggregating(checked, "compare")
    on_demand = ["estimate"] if checked.estimate else []
    return Comparison._of(checked, runner_on(tables, checked, jobs, on_demand=on_demand))
