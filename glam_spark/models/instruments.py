"""Which terms are endogenous, and the instruments: given, or built as in GLAM's Section 4.2."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.study.schema import Study

_Average = tuple[list[int], list[int]]  # the terms to add, and the alternatives to divide among


@dataclass(frozen=True)
class Instruments:
    design: Design
    endogenous: Array  # [term]
    control: Array  # [term]
    columns: Design  # which alternative and instrument each column of `Cases.instruments` is
    averages: list[dict[str, _Average]]  # by alternative and name

    @classmethod
    def of(cls, study: Study, design: Design) -> "Instruments":
        names, position = design.alternatives, {term: t for t, term in enumerate(design.terms)}
        endogenous = {(j, k) for j in names for k in study.endogenous_terms(j)}
        return cls(
            design,
            np.array([term in endogenous for term in design.terms]),
            np.array([k not in study.utility(j) for j, k in design.terms]),
            Design.of({j: list(study.instrument_columns(j)) for j in names}),
            [
                {
                    name: (
                        [position[other, k] for other in others if (other, k) in position],
                        [names.index(other) for other in others],
                    )
                    for name, (k, others) in study.group_instruments(j).items()
                }
                for j in names
            ],
        )

    @property
    def exogenous(self) -> Array:
        """Which terms are neither endogenous nor a control: a mask [term]."""
        return ~self.endogenous & ~self.control

    def names(self, j: int) -> list[str]:
        """Return the names of alternative j's instruments: given columns, then group averages."""
        own = self.columns.parameter[self.columns.alternative == j]
        return [*(self.columns.parameters[k] for k in own), *self.averages[j]]

    def values(self, j: int, cases: Cases) -> Array:
        """Return alternative j's instruments: [case, instrument].

        A group average is over the other alternatives that are available, and is zero if none is.
        """
        averages = (
            cases.values[:, terms].sum(axis=1) / np.maximum(cases.available[:, over].sum(axis=1), 1)
            for terms, over in self.averages[j].values()
        )
        return np.column_stack([cases.instruments[:, self.columns.alternative == j], *averages])
