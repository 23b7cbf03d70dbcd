"""The control function (GLAM's Eqs. 18-20): a first stage, whose residual enters the utility."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.engine.rounds import ask, drive, together
from glam_spark.errors import InputError, counted
from glam_spark.models.instruments import Instruments
from glam_spark.models.regression import WEAK, Spread, f_statistics, partialled, require_independent
from glam_spark.study.glam_sections import control
from glam_spark.study.schema import Study

Record = dict[str, Any]  # an equation's part of a summary, from which it can be used again


@dataclass(frozen=True)
class Equation:
    """The first-stage regression (Eq. 18) of one endogenous attribute of one alternative."""

    instruments: Instruments
    attribute: str
    j: int
    term: int  # the position of the control's term

    @property
    def alternative(self) -> str:
        return self.instruments.design.alternatives[self.j]

    @property
    def exogenous(self) -> Array:
        """The positions of the alternative's own exogenous terms."""
        instruments = self.instruments
        return np.flatnonzero(instruments.exogenous & (instruments.design.alternative == self.j))

    def regressors(self, cases: Cases) -> Array:
        """Return the regressors [case, regressor], zero where the alternative is unavailable.

        They are a constant, the alternative's exogenous terms and its instruments.
        """
        parts = (
            np.ones(len(cases)),
            cases.values[:, self.exogenous],
            self.instruments.values(self.j, cases),
        )
        return np.column_stack(parts) * cases.available[:, self.j, None]

    def spread(self, regressors: Array, values: Array, weight: Array | float = 1.0) -> Spread:
        """Return the moments of the regressors and, last, of what the control's term holds."""
        variables = np.column_stack([regressors[:, 1:], values[:, self.term]])
        return Spread.of(variables, regressors[:, 0] * weight)

    def record(self, spread: Spread) -> Record:
        """Fit the equation from its moments; return its record, or refuse its instruments."""
        names, count, parameters = self.instruments.names(self.j), len(self.exogenous), self._terms
        where = f"for {self.attribute} of '{self.alternative}'"
        if spread.weight <= len(spread.mean) or not names:
            raise InputError(
                f"instruments {where}: {counted(len(names), 'instrument')} and "
                f"{counted(spread.weight, 'training market')} with it are too few to fit"
            )
        if not spread.squares[-1, -1]:
            raise InputError(f"instruments.endogenous: the value {where} is the same everywhere")
        require_independent(spread.squares, count, names, where)
        if partialled(spread.squares, len(spread.mean) - 1)[0, 0] < 1e-10 * spread.squares[-1, -1]:
            raise InputError(
                f"the instruments {where} explain it exactly, as they would a tariff, so it has no "
                "endogenous part; take it out of instruments.endogenous"
            )
        constant, *slopes = spread.regress().tolist()
        (f_statistic,) = f_statistics(spread.squares, count, len(names), spread.weight - 1)
        return {
            "attribute": self.attribute,
            "alternative": self.alternative,
            "markets": int(spread.weight),
            "f_statistic": float(f_statistic),
            "r2": float(slopes @ spread.squares[:-1, -1] / spread.squares[-1, -1]),
            "constant": constant,
            "terms": dict(zip(parameters, slopes[:count], strict=True)),
            "instruments": dict(zip(names, slopes[count:], strict=True)),
        }

    def coefficients(self, record: Record) -> Array:
        terms = (record["terms"][name] for name in self._terms)
        instruments = (record["instruments"][name] for name in self.instruments.names(self.j))
        return np.array([record["constant"], *terms, *instruments])

    @property
    def _terms(self) -> list[str]:
        return [self.instruments.design.terms[t][1] for t in self.exogenous]


@dataclass(frozen=True)
class FirstStage:
    """The first-stage equations of a study. There are none if nothing is endogenous."""

    equations: list[Equation]

    @classmethod
    def of(cls, study: Study, design: Design) -> "FirstStage":
        if not study.instruments.endogenous:
            return cls([])
        instruments = Instruments.of(study, design)
        return cls(
            [
                Equation(instruments, attribute, j, design.terms.index((name, control(attribute))))
                for j, name in enumerate(design.alternatives)
                for attribute in study.endogenous(name)
            ]
        )

    def fit(self, training: Blocks[Cases]) -> list[Record]:
        """Fit all the equations in one round. The controls must still hold the attributes."""
        spreads = drive(training, together(ask(partial(_spread, e)) for e in self.equations))
        return [e.record(spread) for e, spread in zip(self.equations, spreads, strict=True)]

    def apply(self, records: list[Record], cases: Blocks[Cases]) -> Blocks[Cases]:
        """Replace the attribute in each control's term by its first-stage residual."""
        by_key = {(record["attribute"], record["alternative"]): record for record in records}
        fitted = [(e, e.coefficients(by_key[e.attribute, e.alternative])) for e in self.equations]
        return cases.map(partial(_residuals, fitted)) if fitted else cases


def weak_instruments(records: list[Record]) -> list[str]:
    """Return a warning that names the equations whose F statistic is low, if there are any."""
    weak = [
        f"{r['attribute']} of '{r['alternative']}' (F = {r['f_statistic']:.1f})"
        for r in records
        if r["f_statistic"] < WEAK
    ]
    if not weak:
        return []
    return [f"weak instruments, which may leave more bias than they remove: {', '.join(weak)}"]


def _spread(equation: Equation, cases: Cases) -> Spread:
    return equation.spread(equation.regressors(cases), cases.values)


def _residuals(fitted: list[tuple[Equation, Array]], cases: Cases) -> Cases:
    values = cases.values.copy()
    for equation, coefficients in fitted:
        values[:, equation.term] -= equation.regressors(cases) @ coefficients
    return replace(cases, values=values)
