"""The data files of Stata, SPSS and R, with their value labels. One process reads each whole."""

import bz2
import gzip
import io
import lzma
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from glam_spark.data.formats import MOST_WHOLE
from glam_spark.engine.frames import from_pandas, spelt
from glam_spark.engine.meanings import PLAIN, Meaning
from glam_spark.errors import InputError, suggest

_Labels = Mapping[str, Mapping[Any, Any]]  # column: code: label
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_PART = 1 << 24  # bytes
_R_STARTS = (b"RD", b"X\n", b"A\n", b"A\r", b"B\n")
_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


def read_statistical(
    program: str, content: bytes, member: str, name: str
) -> tuple[pa.Table, dict[str, Meaning]]:
    """A file's table and what its columns mean. `member` picks one of an .rda file's frames."""
    read = {"Stata": _stata, "SPSS": _spss, "R": _r}[program]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they warn of encodings and of unconverted classes
            frame, labels = read(content, member, name)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{name} nests too deep to be a table") from None
    except Exception as error:  # each library has its own, and several for damaged files
        cause = str(error)[:100] or type(error).__name__
        raise InputError(
            f"{name} cannot be read as a file of {program} ({cause}); is it whole?"
        ) from error
    table, meanings = from_pandas(frame.reset_index(drop=True))
    for column, named in labels.items():
        if named and column in frame:
            meanings[column] = replace(meanings.get(column, PLAIN), labels=_distinct(named))
    return table, meanings


def _distinct(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Key labels by their codes' text, appending the code to a label that several codes share."""
    named = {
        spelt(code): str(label).strip() for code, label in labels.items() if str(label).strip()
    }
    uses = Counter(named.values())
    return {code: label if uses[label] == 1 else f"{label} {code}" for code, label in named.items()}


def _library(module: str, name: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{name} needs a further package; run: pip install {module}") from None


def _stata(content: bytes, member: str, name: str) -> tuple[pd.DataFrame, _Labels]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        # Only a private list says which set of labels a column has. Most have the column's name.
        sets, named = reader.value_labels(), getattr(reader, "_lbllist", None) or list(frame)
    return frame, {column: sets.get(n, {}) for column, n in zip(frame, named, strict=True)}


def _spss(content: bytes, member: str, name: str) -> tuple[pd.DataFrame, _Labels]:
    frame, facts = _library("pyreadstat", name).read_sav(
        io.BytesIO(content), dates_as_pandas_datetime=True
    )
    return frame, facts.variable_value_labels


def _r(content: bytes, member: str, name: str) -> tuple[pd.DataFrame, _Labels]:
    rdata, labelled = _library("rdata", name), {}

    def with_labels(values: Any, attributes: Mapping[str, Any]) -> Any:
        """Note the labels of one of the haven package's vectors, and return its values."""
        labels: Any = attributes.get("labels")
        names = labels.coords[labels.dims[0]].values if hasattr(labels, "coords") else ()
        labelled[id(values)] = values, dict(zip(getattr(labels, "values", ()), names, strict=True))
        return values

    def frame_of(columns: Any, attributes: Mapping[str, Any]) -> Any:
        flat = {n: c for n, c in columns.items() if getattr(c, "ndim", 2) == 1}
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](flat, attributes)
        frame.attrs["labels"] = {str(n): labelled.get(id(c), (c, {}))[1] for n, c in flat.items()}
        return frame.rename(columns=str)

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": frame_of,
        "haven_labelled": with_labels,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").date,
        "POSIXct": _r_times,
        "difftime": lambda values, a: pd.to_timedelta(_floats(values), _R_UNITS[a["units"][0]]),
    }
    plain = _uncompressed(content, name)
    parsed = rdata.parser.parse_data(plain, extension=".rda" if plain[:2] == b"RD" else ".rds")
    found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(n): frame for n, frame in objects.items() if isinstance(frame, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame")
    if member not in frames and (member or len(frames) > 1):
        raise InputError(
            f"{name} holds {', '.join(frames)}; end the path in /NAME: {suggest(member, frames)}"
        )
    frame = frames[member] if member else next(iter(frames.values()))
    return frame, frame.attrs.pop("labels", {})


def _floats(values: Any) -> Any:
    return pd.Series(values).astype(float).to_numpy()


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(attributes.get("tzone", [""])[0])
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone or "UTC").array


def _uncompressed(content: bytes, name: str) -> bytes:
    """Uncompress an R file within a limit on its size, which the library would not impose."""
    for mark, opened in _COMPRESSIONS.items():
        if content.startswith(mark):
            file, parts = opened(io.BytesIO(content)), []
            while part := file.read(_PART):
                parts.append(part)
                if len(parts) * _PART > MOST_WHOLE or not parts[0].startswith(_R_STARTS):
                    raise InputError(
                        f"{name} is not R's data, or is over {MOST_WHOLE // 10**9} GB uncompressed"
                    )
            return b"".join(parts)
    return content
