"""Checking that what belongs to a decision-maker is the same in all of their cases."""

from functools import partial

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Examples, Tally
from glam_spark.errors import InputError, counted
from glam_spark.jobs.markets import Markets
from glam_spark.models.logit.sample import Panels
from glam_spark.study.choice_sections import ChoiceJob, LatentClass, Membership


def require_personal(job: str, markets: Markets, settings: ChoiceJob) -> None:
    """Refuse weights and membership variables that vary between a decision-maker's cases."""
    informative = markets.packed.cases.flat_map(lambda cases: cases.part(cases.informative))
    if faults := informative.sum(partial(_faults, settings)):
        lines = [
            f"{counted(found.count, 'decision-maker')} with {problem}, such as {found}; {mend}"
            for (problem, mend), found in faults.items()
        ]
        raise InputError("\n  ".join([f"{job} cannot use the data:", *lines]))


def _faults(settings: ChoiceJob, cases: Cases) -> Tally[tuple[str, str], Examples]:
    panels, faults = Panels.of(cases), Tally[tuple[str, str], Examples]()
    membership = settings.membership if isinstance(settings, LatentClass) else Membership()

    def check(problem: str, mend: str, by_case: Array) -> None:
        if by_case.any():
            faults[problem, mend] = Examples.of(panels.ids, panels.total(by_case.astype(int)) > 0)

    def varies(values: Array) -> Array:
        return values != panels.repeat(values[panels.heads])

    for variable, values in zip(membership.all_variables, cases.traits.T, strict=False):
        check(
            f"a membership variable, '{variable.text}', that varies between their cases",
            "give each one value, or move it to the utilities",
            varies(values),
        )
        if variable in membership.binary:
            problem = f"a value other than 0 or 1 of the binary variable '{variable.text}'"
            check(
                problem,
                "compare it with a value, or list it as continuous",
                ~np.isin(values, (0, 1)),
            )
    check("a data.weight that varies between their cases", "give each one", varies(cases.weight))
    if settings.population_shares:
        several = ((cases.counts > 0).sum(axis=1) > 1) | varies(cases.counts.argmax(axis=1))
        mend = "population_shares weighs people by their choice, so use data.weight instead"
        check("choices of several alternatives", mend, several)
    return faults
