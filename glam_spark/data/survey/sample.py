"""A file's first rows, as text and as numbers."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from glam_spark.data.survey.vocabulary import says, words
from glam_spark.data.values import Value
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.meanings import PLAIN
from glam_spark.engine.table import Table
from glam_spark.errors import InputError

ROWS, MOST_ALTERNATIVES, _MOST_COLUMNS, _MOST_LEVELS = 50_000, 50, 2_000, 6


@dataclass(frozen=True)
class Sample:
    name: str
    table: Table
    texts: pd.DataFrame  # with labels for any codes that have them
    numbers: pd.DataFrame  # the columns that hold only numbers

    @classmethod
    def of(cls, table: Table, name: str) -> "Sample":
        names = [n for n in table.schema.names if n.isprintable() and table[n].kind != "other"]
        if len(names) > _MOST_COLUMNS:
            raise InputError(f"{name} has over {_MOST_COLUMNS:,} columns; write its study by hand")
        rows = table.select(table.pick(names)).collect(ROWS) if names else ()
        if not len(rows):
            raise InputError(f"{name} has 0 rows")
        held, texts, numbers = table.engine.at_hand(rows), {}, {}
        for column in names:
            text = _text(table, column)
            wanted = [x.only_if(~x.missing(text), text), x.number(held[column])]
            wanted.append(x.holds(x.unreadable(held[column])))
            found = held.select(dict(zip("abc", wanted, strict=True))).collect()
            texts[column] = found["a"].to_pandas()
            if not found["c"].to_numpy().any() and found["b"].null_count < len(found):
                numbers[column] = floats(found["b"])
        return cls(name, table, pd.DataFrame(texts), pd.DataFrame(numbers))

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def is_whole(self) -> bool:
        return len(self) < ROWS

    @cached_property
    def distinct(self) -> pd.Series:
        """How many values each column has."""
        return self.texts.nunique()

    def named(self, *kinds: str) -> list[str]:
        return [name for name in self.texts if says(name, *kinds)]

    def measures(self, *kinds: str) -> list[str]:
        return [name for name in self.named(*kinds) if name in self.numbers]

    def is_binary(self, column: str) -> bool:
        return column in self.numbers and bool(self.numbers[column].isin([0, 1]).all())

    def is_label(self, column: str) -> bool:
        """Whether a column could be a name or an id: text, or whole numbers, and no measure."""
        if column not in self.numbers:
            return bool(self.distinct[column])
        is_serial = says(column, "id", "person") and words(column)[-1] in ("n", "num", "number")
        is_measure = says(column, "time", "cost", "distance", "lon", "lat", "weight", "error") or (
            says(column, "count") and not is_serial
        )
        return not is_measure and bool((self.numbers[column].dropna() % 1 == 0).all())

    def is_category(self, column: str) -> bool:
        """Whether a column holds a few words or small codes, which may be no amount."""
        if column not in self.numbers:
            return bool(2 <= self.distinct[column] <= _MOST_LEVELS)
        values = self.numbers[column].dropna()
        return bool(values.isin(range(_MOST_LEVELS)).all() and values.max() > 1)

    def names_modes(self, column: str) -> bool:
        """Whether most of a column's values are words for modes."""
        if column in self.numbers or not 2 <= self.distinct[column] <= MOST_ALTERNATIVES:
            return False
        values = self.texts[column].dropna().unique()
        return 2 * sum(says(value, "mode") for value in values) > len(values)

    @cached_property
    def one_of_each(self) -> list[list[str]]:
        """The sets of columns, such as y1, y2 and y3, of which just one is 1 in each row."""
        families = defaultdict(list)
        for name in filter(self.is_binary, self.numbers):
            families[*words(name)[:-1], "*"].append(name)
            families["*", *words(name)[1:]].append(name)
        return [
            names
            for stem, names in families.items()
            if min(len(stem), len(names)) > 1 and (self.numbers[names].sum(axis=1) == 1).all()
        ]

    @cached_property
    def places(self) -> list[str]:
        """The columns that name zones. Of two that name the same zones, only the first is kept."""
        named = [n for n in self.named("place", "end") if self.is_label(n)]
        named = [n for n in named if not says(n, "mode", "total")]
        named = [n for n in named if says(n, "place") or self.texts[n].notna().all()]
        found: list[str] = []
        for name in (n for n in named if self.distinct[n] > 1 and not self._holds_times(n)):
            same = (len(self.texts[[name, n]].drop_duplicates()) for n in found)
            if not any(
                size == self.distinct[name] == self.distinct[n]
                for size, n in zip(same, found, strict=True)
            ):
                found.append(name)
        return found

    def tells_apart(self, columns: list[str]) -> bool:
        return bool(columns) and not self.texts.duplicated(columns).any()

    def identity(self, *within: str, without: tuple[str, ...] = ()) -> list[str]:
        """Find the likeliest columns without blanks that, with `within`, tell the rows apart."""
        labels = [
            name
            for name in self.texts
            if name not in (*within, *without)
            and self.is_label(name)
            and (name not in self.numbers or says(name, "id", "person", "place", "end", "trait"))
            and self.texts[name].notna().all()
        ]
        places = [name for name in self.places if name in labels]
        options = [places, *(labels[:n] for n in range(1, len(labels) + 1))]
        options[1:1] = [
            [*places, *more]
            for n in (1, 2, 3)
            for more in combinations([m for m in labels if m not in places][:8], n)
            if places
        ]
        return next((o for o in options if o and self.tells_apart([*o, *within])), [])

    def values(self, column: str) -> list[str]:
        """Return a column's distinct values, the commonest in the sample first.

        If they are few, the whole file is searched for others.
        """
        counts = self.texts[column].value_counts()
        found = sorted(counts.index, key=lambda value: (-counts[value], value))
        if self.is_whole or len(found) > MOST_ALTERNATIVES:
            return found
        text = _text(self.table, column)
        others = (
            self.table.where(~x.missing(text)).group({"value": text}, {}).collect(1000)["value"]
        )
        return found + sorted(set(others.to_pylist()) - set(found))

    def has_blanks(self, column: str) -> bool:
        """Whether a column has a blank anywhere in the whole file."""
        if self.is_whole or self.texts[column].isna().any():
            return bool(self.texts[column].isna().any())
        return bool(self.table.where(x.missing(self.table[column])).count())

    def column(self, name: str) -> np.ndarray:
        return self.numbers[name].to_numpy()

    def _holds_times(self, name: str) -> bool:
        return bool(self.texts[name].head(20).str.contains(r"\d:\d\d|^\d{4}-\d\d-").any())


def _text(table: Table, column: str) -> x.Expr:
    """A column's labels, or its codes without decimals."""
    return x.code(Value(table[column], table.meanings.get(column, PLAIN)).named)
