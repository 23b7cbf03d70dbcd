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
    columns: Design  # of `Cases.instruments`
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
        """[term]."""
        return ~self.endogenous & ~self.control

    def names(self, j: int) -> list[str]:
        """An alternative's instruments."""
        own = self.columns.parameter[self.columns.alternative == j]
        return [*(self.columns.parameters[k] for k in own), *self.averages[j]]

    def values(self, j: int, cases: Cases) -> Array:
        """[case, instrument]. An average is over the available others, and zero without any."""
        averages = (
            cases.values[:, terms].sum(axis=1) / np.maximum(cases.available[:, over].sum(axis=1), 1)
            for terms, over in self.averages[j].values()
        )
        return np.column_stack([cases.instruments[:, self.columns.alternative == j], *averages])
