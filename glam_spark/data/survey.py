"""What a sample of rows suggests about their layout, from the values and the field's words."""

import re
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import floats
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.table import Table
from glam_spark.errors import InputError

_ROWS, _MOST_ALTERNATIVES = 50_000, 50
_WORDS = {
    "alternative": "mode alt alternative option choice chosen",
    "choice": "choice chosen selected",
    "count": "count counts n num number trips flow",
    "share": "share shares",
    "time": "time tt ivt ovt ivtt minutes mins min dur duration hours wait",
    "cost": "cost fare price toll charge parking",
    "distance": "distance dist km miles length",
    "place": "origin orig from destination dest to zone market o d",
    "id": "id case trip person obs household",
    "lon": "lon lng longitude",
    "lat": "lat latitude",
}


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


@dataclass(frozen=True)
class Sample:
    texts: pd.DataFrame
    numbers: pd.DataFrame  # the columns that hold nothing else

    @classmethod
    def of(cls, table: Table, name: str) -> "Sample":
        names = [n for n in table.schema.names if n != MALFORMED and table[n].kind != "other"]
        columns: dict[str, x.Expr] = {}
        for i, column in enumerate(table.pick(names).values()):
            columns |= {f"text{i}": x.text(column), f"number{i}": x.number(column)}
            columns[f"unreadable{i}"] = x.holds(x.unreadable(column))
        rows = table.select(columns).collect(_ROWS)
        if not len(rows):
            raise InputError(f"{name} has 0 rows")
        texts = {n: rows[f"text{i}"].to_pandas() for i, n in enumerate(names)}
        numbers = {
            n: floats(rows[f"number{i}"])
            for i, n in enumerate(names)
            if not rows[f"unreadable{i}"].to_numpy().any()
        }
        return cls(pd.DataFrame(texts), pd.DataFrame(numbers))

    def named(self, *kinds: str) -> list[str]:
        wanted = {word for kind in kinds for word in _WORDS[kind].split()}
        return [name for name in self.texts if wanted & set(words(name))]

    def measures(self, kind: str) -> list[str]:
        return [name for name in self.named(kind) if name in self.numbers]

    @property
    def places(self) -> list[str]:
        other = self.named("lon", "lat", "time", "cost", "distance", "count")
        return [name for name in self.named("place") if name not in other]

    def tells_apart(self, columns: list[str]) -> bool:
        return bool(columns) and not self.texts.duplicated(columns).any()

    def identity(self, *within: str) -> list[str]:
        """The first likely set of columns that, with those, tells the rows apart."""
        labels = [n for n in self.texts if n not in self.numbers or n in self.named("id", "place")]
        labels = [n for n in labels if n not in (*within, *self.named("lon", "lat", "count"))]
        options = [self.places, *(labels[:n] for n in range(1, len(labels) + 1))]
        return next((o for o in options if o and self.tells_apart([*o, *within])), [])

    def values(self, column: str) -> list[str]:
        """The commonest first."""
        return list(self.texts[column].value_counts().index)


def survey(sample: Sample, name: str) -> tuple[dict[str, Any], list[str]]:
    """A `data` section without its path, and the alternatives."""
    if found := _long_choices(sample) or _named_alternatives(sample) or _wide_amounts(sample):
        return found
    raise InputError(
        f"cannot tell what was chosen in {name}: no column names the alternatives, such as `mode`, "
        f"and there are no columns of counts. It has {', '.join(list(sample.texts)[:30])}; start "
        "from an example in the manual instead"
    )


def owner(column: str, alternatives: list[str]) -> str | None:
    """The first alternative that a column's name holds, allowing for endings such as -ing."""
    theirs, found = [word[:4] for word in words(column)], {}
    for name in alternatives:
        stems = [word[:4] for word in words(name)]
        if stems and set(stems) <= set(theirs):
            found[theirs.index(stems[0]), -len(stems)] = name
    return found[min(found)] if found else None


def _long_choices(sample: Sample) -> tuple[dict[str, Any], list[str]] | None:
    for choice in (n for n in sample.measures("choice") if sample.numbers[n].isin([0, 1]).all()):
        others = sample.texts.drop(columns=choice).nunique().sort_values(kind="stable")
        for case in others.index:
            chosen = sample.numbers[choice].groupby(sample.texts[case], sort=False).sum()
            if 1 < len(chosen) < len(sample.texts) and (chosen.iloc[:-1] == 1).all():
                for column in others.index[others <= _MOST_ALTERNATIVES]:
                    if sample.tells_apart([case, column]):
                        data = {"id": [case], "alternative": column, "choice": choice}
                        return {"layout": "long", **data}, sample.values(column)
    return None


def _named_alternatives(sample: Sample) -> tuple[dict[str, Any], list[str]] | None:
    for column in sample.named("alternative"):
        names = sample.values(column)
        if not 2 <= len(names) <= _MOST_ALTERNATIVES:
            continue
        case = sample.identity(column)
        for key in ("count", "share"):
            if (amounts := sample.measures(key)) and case and not sample.tells_apart(case):
                return {"layout": "long", "id": case, "alternative": column, key: amounts[0]}, names
        attributes = [*sample.measures("time"), *sample.measures("cost")]
        if len({owner(n, names) for n in attributes} - {None}) >= min(2, len(names) / 2):
            return {"layout": "wide", "id": sample.identity(), "choice": column}, names
        return {"layout": "trips", "alternative": column}, names
    return None


def _wide_amounts(sample: Sample) -> tuple[dict[str, Any], list[str]] | None:
    """Columns that are named as shares or counts, or else the longest run of whole numbers."""
    other = sample.named("time", "cost", "distance", "place", "id", "lon", "lat")
    amounts = sample.numbers.drop(columns=other, errors="ignore").fillna(0)
    whole = ((amounts >= 0) & (amounts % 1 == 0)).all() & (amounts.max() > 1)
    runs = [list(run) for fits, run in groupby(sample.texts, lambda n: whole.get(n)) if fits]
    for key, columns in (
        ("shares", sample.measures("share")),
        ("counts", sample.measures("count")),
        ("counts", max(runs, key=len, default=[])),
    ):
        filler = _WORDS[key[:-1]].split()
        names = {"_".join(w for w in words(n) if w not in filler): n for n in columns}
        names = {name: column for name, column in names.items() if name not in ("", "total", "all")}
        if len(names) > 1:
            return {"layout": "wide", "id": sample.identity(), key: names}, list(names)
    return None
