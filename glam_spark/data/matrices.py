"""Matrices between zones, from an OMX file or a square table, of which few cells are wanted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa

from glam_spark.data.network_tables import Sheet
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, floats
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table, column_in
from glam_spark.errors import InputError, suggest

MOST_ZONES, MOST_MATRICES = 100_000, 10_000
MOST_SQUARE = 5_000  # the zones of a table with a column for each
_BAND = 1 << 22  # about how many cells are in memory at a time


class Matrices(ABC):
    """Named matrices of one shape."""

    names: list[str]

    @abstractmethod
    def zones(self, lookup: Sequence[str]) -> tuple[pa.Array, pa.Array]:
        """The ids of the rows and of the columns. `lookup` may name the lists that hold them."""

    @abstractmethod
    def cells(self, name: str, rows: Array, columns: Array) -> Array:
        """One matrix's values at these positions, which are in order of row."""


class OpenMatrices(Matrices):
    """An OMX file, which is HDF5 with the matrices under /data and the zones under /lookup."""

    def __init__(self, opened: Callable[[], IO[bytes]], name: str) -> None:
        self._opened, self._name = opened, name
        with self._file() as file:
            matrices = self._arrays(file, "data", 2)
            shapes = {matrix.shape for matrix in matrices.values()}
            if len(shapes) != 1:
                problem = "matrices of several shapes" if shapes else "no matrices under /data"
                raise InputError(f"{name} is no OMX file: it has {problem}")
            self.names, self._shape = list(matrices), shapes.pop()
            if max(self._shape) > MOST_ZONES:
                raise InputError(f"{name} has over {MOST_ZONES:,} zones, which is the limit")
            self._lookups = {
                title: _ids(found[:])
                for title, found in self._arrays(file, "lookup", 1).items()
                if len(found) in self._shape
            }

    def zones(self, lookup: Sequence[str]) -> tuple[pa.Array, pa.Array]:
        """Return the zone ids of the rows and the columns, from one if the file has no lookup."""
        if not lookup and not self._lookups:
            return _ids(np.arange(self._shape[0]) + 1), _ids(np.arange(self._shape[1]) + 1)
        possible = [name for name, ids in self._lookups.items() if len(ids.unique()) == len(ids)]
        if not lookup and len(possible) != 1:
            raise InputError(
                f"{self._name} has the lookups {', '.join(self._lookups)}; name the one that has "
                f"its zones, as in `lookup: {(possible or list(self._lookups))[0]}`"
            )
        names = [*(lookup or possible)] * 2
        for name, size in zip(names, self._shape, strict=False):
            if name not in self._lookups:
                known = suggest(name, self._lookups) if self._lookups else "it has none"
                raise InputError(f"{self._name} has no lookup '{name}': {known}")
            if len(self._lookups[name]) != size:
                raise InputError(f"{self._name} is not square; write `lookup: [ROWS, COLUMNS]`")
            Sheet(pa.table({name: self._lookups[name]}), self._name).distinct(name)
        return self._lookups[names[0]], self._lookups[names[1]]

    def cells(self, name: str, rows: Array, columns: Array) -> Array:
        with self._file() as file:
            matrix = file["data"][name]
            if matrix.dtype.kind not in "biuf":
                raise InputError(f"{self._name}: the matrix {name} holds no numbers")
            is_single = matrix.dtype == np.float32
            found = np.empty(len(rows), np.float32 if is_single else float)
            chunk = matrix.chunks[0] if matrix.chunks else 1
            band = max(_BAND // self._shape[1], 1)
            band = band // chunk * chunk or band
            for first in np.unique(rows // band) * band:
                within = slice(*np.searchsorted(rows, [first, first + band]))
                found[within] = matrix[first : first + band][rows[within] - first, columns[within]]
            code = np.ravel(matrix.attrs.get("NA", ()))  # OMX's own code for no value
            if code.dtype.kind in "iuf":
                found[np.isin(found, code.astype(found.dtype))] = np.nan
            return found

    @contextmanager
    def _file(self) -> Iterator[Any]:
        import h5py

        try:
            with self._opened() as opened, h5py.File(opened, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"{self._name} cannot be read ({error}); check that it is whole, and compressed "
                "with zlib or not at all"
            ) from error

    def _arrays(self, file: Any, folder: str, dimensions: int) -> dict[str, Any]:
        """The arrays of a group. Links and stores that lead to other files are not followed."""
        import h5py

        def held(group: Any, name: str) -> Any:
            return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None

        group = held(file, folder)
        if not isinstance(group, h5py.Group):
            return {}
        if len(group) > MOST_MATRICES:
            raise InputError(
                f"{self._name} has over {MOST_MATRICES:,} matrices, which is the limit"
            )
        found = {name: held(group, name) for name in group}
        return {
            name: array
            for name, array in found.items()
            if isinstance(array, h5py.Dataset)
            and array.ndim == dimensions
            and not (array.external or array.is_virtual)
        }


class SquareTable(Matrices):
    """A matrix given as a table, with origins in its first column and a column per destination."""

    def __init__(self, table: Table, title: str, name: str) -> None:
        if len(table.schema) > MOST_SQUARE + 2:
            raise InputError(f"{name} has over {MOST_SQUARE:,} columns; save it as OMX")
        self.names, self._sheet = [title], Sheet(table.collect(), name)
        self._first, *self._columns = (n for n in table.schema.names if n != MALFORMED)

    def zones(self, lookup: Sequence[str]) -> tuple[pa.Array, pa.Array]:
        return self._sheet.distinct(self._first), pa.array(self._columns, pa.string())

    def cells(self, name: str, rows: Array, columns: Array) -> Array:
        table, found = self._sheet.table, np.empty(len(rows))
        order = np.argsort(columns, kind="stable")
        for within in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
            if len(within):
                title = self._columns[columns[within[0]]]
                cell, evaluate = column_in(table.schema, title), evaluator(table)
                unreadable = evaluate(x.holds(x.unreadable(cell))).to_numpy(zero_copy_only=False)
                self._sheet.refuse(unreadable, f"text in column '{title}'", table[title])
                found[within] = floats(evaluate(x.number(cell)))[rows[within]]
        return found


def _ids(values: Array) -> pa.Array:
    """Zones' ids as whole numbers, or else as text."""
    if values.dtype.kind in "iuf":
        return pa.array(values.astype(np.int64 if (values % 1 == 0).all() else float))
    texts = (v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values)
    return pa.array([text.strip() for text in texts], pa.string())
