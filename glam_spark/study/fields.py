"""The kinds of value that a study's keys take."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from glam_spark.credentials import refuse_credentials
from glam_spark.errors import suggest
from glam_spark.paths import is_uri
from glam_spark.study.expression import Expression

EVERY = "*"  # in place of an alternative's name: all of them


def as_name(value: Any) -> Any:
    """Turn a number or a path into text, so that `2`, `2.0` and `"2"` are the same name."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, int | float | Path) else value


def expression(value: Any) -> Expression:
    """Parse a value of the study as an expression."""
    if isinstance(value, Expression):
        return value
    if not isinstance(value, str | int | float):
        raise ValueError("expected an expression, such as: time / 60")
    return Expression.parse(str(value))


def listed(value: Any) -> Any:
    """Wrap a single value in a list, and leave a list, a tuple or a range as it is."""
    return value if isinstance(value, list | tuple | range) else [value]


def expressions_in(value: Any) -> Iterator[Expression]:
    """Every expression in a study, or in a part of one."""
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, BaseModel | dict | list | tuple):
        parts = vars(value) if isinstance(value, BaseModel) else value
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from expressions_in(part)


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("a name is listed twice")
    return names


def _located(path: str, info: ValidationInfo) -> str:
    """Resolve a path from the study's folder. A URI stays, unless it holds a credential."""
    if is_uri(path):
        refuse_credentials(path)
        return path
    return str(((info.context or {}).get("folder", Path()) / Path(path).expanduser()).resolve())


Name = Annotated[str, BeforeValidator(as_name)]
Names = Annotated[list[Name], BeforeValidator(listed), AfterValidator(_distinct)]
Formula = Annotated[Expression, PlainValidator(expression), PlainSerializer(lambda e: e.text)]
Formulas = Annotated[list[Formula], BeforeValidator(listed)]
EngineName = Literal["auto", "embedded", "spark"]
Format = Literal["csv", "parquet", "delta"]
Positive = Annotated[int, Field(ge=1, strict=True)]
Ascending = AfterValidator(lambda values: sorted(set(values)))
Counts = Annotated[list[Positive], BeforeValidator(listed), Ascending]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Location = Annotated[str, BeforeValidator(as_name), AfterValidator(_located)]


class Section(BaseModel):
    """The base of every part of a study: immutable, and strict about its keys.

    The docstring under a field is that key's description in the JSON Schema; see `editors`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = cls.model_fields
            unknown = [str(key) for key in given if key not in known]
            if unknown:
                raise ValueError(
                    "; ".join(f"unknown key '{k}': {suggest(k, known)}" for k in unknown)
                )
        return given
