"""Which alternative a row names, and which alternatives the data has."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from glam_spark.data.checks import Check, no_rows
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import DECIMAL, WHOLE, Expr
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, suggest
from glam_spark.study.consistency import unknown_alternatives
from glam_spark.study.data_sections import Data
from glam_spark.study.expression import Expression
from glam_spark.study.fields import EVERY
from glam_spark.study.limits import ALTERNATIVES
from glam_spark.study.schema import Study

_POSITION = "\x01position"
_MOST_CELLS = 10**8  # past this many cases times names, alternatives go by position
_FEW = 100  # up to this many alternatives keep their names, whatever the number of cases


@dataclass(frozen=True)
class Naming:
    """The alternatives of a table, and the expressions that give each row's."""

    alternatives: list[str]
    table: Table  # the rows, with a column of positions if alternatives go by those
    source: Expr  # the column that the names come from
    name: Expr  # each row's alternative, which the study may not have
    own_name: Expr | None = None  # what the data calls it, if alternatives go by their positions


def name_in(scope: Scope, data: Data, alternatives: Collection[str]) -> tuple[Expr, Expr]:
    """The column that names alternatives, and each row's name as the study spells it."""
    key = "data.choice" if data.layout == "wide" else "data.alternative"
    value = scope.value(Expression.of_column(str(data.named_by)), key)
    labels = with_codes(value.meaning.labels, data.codes)
    # A study may also call an alternative by its code.
    labels = {c: label for c, label in labels.items() if c in data.codes or c not in alternatives}
    known, text = [*labels, *alternatives], x.text(value.expr)
    if value.expr.kind == "text" and any(re.match(WHOLE, name) for name in known):
        is_code = ~x.among(text, known) & x.among(x.code(value.expr), known)
        text = x.choose(is_code, x.code(value.expr), text)
    if labels:
        text = x.renamed(x.respelt(text, labels), labels)
    return value.expr, x.respelt(text, alternatives)


def with_codes(labels: Mapping[str, str], codes: Mapping[str, str]) -> dict[str, str]:
    """Merge a file's labels with the study's `codes`, which may name a code or rename a label."""
    return {**{code: codes.get(label, label) for code, label in labels.items()}, **codes}


def naming_of(
    table: Table,
    scope: Scope,
    study: Study,
    case: list[Expr],
    fitted: Sequence[str] | None,
    may_grow: bool,
    observed: bool,
) -> Naming:
    """Work out which alternatives there are, and which one each row names.

    They are those of a `fitted` model, or else of the study, or else of the data. With `may_grow`,
    new markets may add to the fitted ones if the study is generic.
    """
    data, alternatives = study.data, list(fitted or study.alternatives or ())
    if not data.named_by or (data.layout == "wide" and not observed):
        return Naming(alternatives, table, x.null("text"), x.null("text"))
    is_open = (may_grow and is_generic(study)) or _are_positions(alternatives)
    if study.alternatives or (fitted and not is_open):
        return Naming(alternatives, table, *name_in(scope, data, alternatives))
    named = {*study.utilities, *data.available, data.outside or EVERY} - {EVERY}
    source, name = name_in(scope, data, fitted or named)
    scope.verify()
    found = table.group({"name": name}, {}).collect(ALTERNATIVES + 1)["name"]
    spelt = {*found.drop_null().to_pylist(), *filter(None, [data.outside])}
    twins = {n for n in spelt if "." in n and (whole := re.match(WHOLE, n)) and whole[1] in spelt}
    names = sorted(spelt - twins)  # 1.0 is 1
    if not len(found) and not fitted:
        raise no_rows(study, scope.name)
    is_new = bool(set(names) - set(alternatives))
    if is_new and is_generic(study) and data.layout == "long" and not study.aggregate:
        count = len({*names, *alternatives})
        if (
            count > ALTERNATIVES
            or _are_positions(alternatives)
            or (
                count > _FEW
                and count * table.group({f"key{n}": key for n, key in enumerate(case)}, {}).count()
                > _MOST_CELLS
            )
        ):
            return _by_position(table, data, case, source, name, [] if may_grow else alternatives)
    if len(found) > ALTERNATIVES:
        raise InputError(
            f"data.alternative: the column has over {ALTERNATIVES} values; is it the right one? So "
            'many need the long layout with no `aggregate`, and all terms under "*"'
        )
    if fitted:
        alternatives += [name for name in names if name not in fitted and may_grow]
    else:
        _require_consistent(names, named, study, scope.name)
        alternatives = names
    return Naming(alternatives, table, *name_in(scope, data, alternatives))


def is_generic(study: Study) -> bool:
    """Whether the study treats all alternatives alike, so that it can serve unseen ones."""
    data, terms = study.data, study.utilities.get(EVERY, {}).values()
    return (
        EVERY in study.utilities
        and not any(own for name, own in study.utilities.items() if name != EVERY)
        and set(data.available) <= {EVERY}
        and data.alternative not in study.ingredients(*terms)
        and not study.instruments.endogenous
        and not unknown_alternatives(study, [data.outside or EVERY])
    )


def known_check(name: Expr, alternatives: Sequence[str]) -> Check:
    """Make the check that each row names one of the alternatives."""

    def mend(found: list[str]) -> str:
        text = f"the study has {', '.join(alternatives[:20])}; add a utility or use data.where"
        if not found or not all(re.match(DECIMAL, value) for value in found):
            return text
        codes = sorted({re.sub(r"\.0*$", "", value) for value in found}, key=float)
        names = alternatives if len(codes) == len(alternatives) else ["NAME"] * len(codes)
        pairs = (
            f"{code}: {n if n.isidentifier() else json.dumps(n)}"
            for code, n in zip(codes, names, strict=True)
        )
        line = f"codes: {{{', '.join(pairs)}}}"
        return f"{text}. If these are codes, name each under data, as in `{line}`"

    return Check(~x.among(name, alternatives), "a blank or unknown alternative", mend, name)


def _are_positions(alternatives: Sequence[str]) -> bool:
    return "#1" in alternatives


def _by_position(
    table: Table, data: Data, case: list[Expr], source: Expr, name: Expr, fitted: list[str]
) -> Naming:
    """Name the alternatives #1, #2 and so on, in order of their own names within each case.

    If there are `fitted` alternatives, no positions beyond theirs are added.
    """
    table = table.ranked(case, name, _POSITION)
    most = int(table.totals({"most": ("max", x.number(table[_POSITION]))})["most"])
    if most > ALTERNATIVES:
        raise InputError(
            f"data.id: a case has over {ALTERNATIVES} rows; are those the right columns?"
        )
    if fitted:
        most = len(fitted) - 1 if data.outside else len(fitted)
    positions = {str(n): f"#{n}" for n in range(1, most + 1)}
    position = x.renamed(x.text(table[_POSITION]), positions)
    alternatives = [*positions.values(), *filter(None, [data.outside])]
    return Naming(alternatives, table, source, x.only_if(~x.is_null(name), position), name)


def _require_consistent(names: list[str], named: set[str], study: Study, source: str) -> None:
    for a, b in pairwise(sorted(names, key=str.lower)):
        if a.lower() == b.lower() and not {a, b} <= named:
            raise InputError(
                f"{source} has the alternatives '{a}' and '{b}'; under `utilities`, name one of "
                "them if they are the same, or else both"
            )
    for name in sorted(named - set(names)):
        mend = suggest(name, names)
        if all(re.match(DECIMAL, found) for found in names):
            mend += f"; to name those codes, write under data `codes: {{{names[0]}: {name}, ...}}`"
        raise InputError(f"{source} has no alternative '{name}': {mend}")
    if problems := unknown_alternatives(study, names):
        raise InputError("\n  ".join(problems))
