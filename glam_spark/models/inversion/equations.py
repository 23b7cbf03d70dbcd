"""The linear equations of inverted shares (GLAM's Eqs. 39-41): one for each market and alternative.

Everything is relative to the reference alternative, which may itself have terms and be in a group.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError, counted
from glam_spark.models.instruments import Instruments
from glam_spark.models.inversion.nests import within


class Rows(NamedTuple):
    case: Array  # [row], ascending
    outcome: Array  # [row]: the log ratio of shares, less the terms of fixed parameters
    exogenous: Array  # [row, :]
    instruments: Array
    endogenous: Array  # the endogenous terms, then the log shares within groups

    @property
    def columns(self) -> Array:
        return np.column_stack([self.exogenous, self.instruments, self.endogenous, self.outcome])


@dataclass(frozen=True)
class Equations:
    instruments: Instruments
    reference: int
    nests: Array  # [dimension, alternative]
    dimensions: list[str]
    fixed: Array  # [parameter]: its value, or NaN if it is to be estimated; zero for a control
    share_floor: float

    @cached_property
    def endogenous(self) -> Array:
        """The parameters to estimate that have an endogenous term."""
        return self._having(self.instruments.endogenous)

    @cached_property
    def exogenous(self) -> Array:
        return np.setdiff1d(np.flatnonzero(np.isnan(self.fixed)), self.endogenous)

    @cached_property
    def names(self) -> list[str]:
        """The regressors' names: exogenous and endogenous parameters, then group dimensions."""
        parameters = self.instruments.design.parameters
        return [*(parameters[k] for k in (*self.exogenous, *self.endogenous)), *self.dimensions]

    @cached_property
    def instrument_names(self) -> list[str]:
        """The names of the excluded instruments.

        Besides those that the study gives, a parameter's terms in the alternatives where it is
        exogenous instrument its other terms.
        """
        parameters = self.instruments.design.parameters
        return [*(f"{parameters[k]} where exogenous" for k in self._partly), *self._given]

    def require_enough_instruments(self) -> None:
        needing = self.names[len(self.exogenous) :]
        if len(self.instrument_names) < len(needing):
            raise InputError(
                f"too few instruments: {counted(len(self.instrument_names), 'instrument')} for "
                f"{', '.join(needing)}; add instruments.columns or instruments.from_groups"
            )

    def usable(self, cases: Cases) -> list[Cases]:
        return cases.part(cases.available[:, self.reference])

    def shares(self, cases: Cases) -> Array:
        """Return the observed shares [case, alternative], zero where unavailable.

        Observed zeros are raised to the floor, so that they have logarithms.
        """
        shares = cases.shares
        return np.where(shares == 0, self.share_floor, np.nan_to_num(shares))

    def rows(self, cases: Cases) -> Rows:
        """Build an equation for each market and each available alternative but the reference.

        The markets must be `usable`, which means that the reference is available.
        """
        design, instruments = cases.design, self.instruments
        case, j = np.nonzero(
            cases.available & (np.arange(len(design.alternatives)) != self.reference)
        )

        def relative(values: Array) -> Array:
            return values[case, j] - values[case, self.reference]

        with np.errstate(divide="ignore"):
            log_shares = np.log(self.shares(cases))
        x = relative(design.dense(cases.values))
        given = np.zeros((*cases.available.shape, len(self._given)))
        for i in range(len(design.alternatives)):
            own = [self._given.index(name) for name in instruments.names(i)]
            given[:, i, own] = instruments.values(i, cases)
        partly = relative(design.dense(cases.values * instruments.exogenous)[:, :, self._partly])
        return Rows(
            case,
            relative(log_shares) - x @ np.nan_to_num(self.fixed),
            x[:, self.exogenous],
            np.column_stack([partly, relative(given)]),
            np.column_stack(
                [x[:, self.endogenous], *map(relative, within(log_shares, self.nests))]
            ),
        )

    def _having(self, terms: Array) -> Array:
        owners = np.unique(self.instruments.design.parameter[terms]).astype(int)
        return owners[np.isnan(self.fixed[owners])]

    @cached_property
    def _partly(self) -> Array:
        return np.intersect1d(self.endogenous, self._having(self.instruments.exogenous))

    @cached_property
    def _given(self) -> list[str]:
        each = map(self.instruments.names, range(self.nests.shape[1]))
        return list(dict.fromkeys(name for names in each for name in names))
