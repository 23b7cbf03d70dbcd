"""The levels of the text columns that terms test, kept so that an unseen level is noticed.

Otherwise a level that the fit never saw would silently be taken for the base level.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence

from glam_spark.data.checks import Check
from glam_spark.data.scope import Scope
from glam_spark.data.times import is_stamp
from glam_spark.data.values import Value
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.errors import counted
from glam_spark.study.expression import Expression
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

Levels = Mapping[str, Sequence[str]]  # by column
MOST_LEVELS = 100  # a column with more holds names, of which new ones are to be expected


def levels_in(
    table: Table, holdout: Expr, scope: Scope, study: Study
) -> tuple[dict[str, list[str]], list[JobWarning]]:
    """Return each tested column's levels in order, and warnings of any only the holdout has."""
    levels, warnings = {name: list(order) for name, order in _orders(scope, study).items()}, []
    for name, (column, named) in _tested(scope, study).items():
        totals = {"rows": x.ONE, "held": x.number(x.holds(holdout))}
        groups = table.group({"level": column}, {n: ("sum", e) for n, e in totals.items()})
        found = [row for row in groups.collect(MOST_LEVELS + 1).to_pylist() if row["level"]]
        if len(found) >= MOST_LEVELS:
            continue
        seen = sorted(row["level"] for row in found)
        kept = {*seen, *(text for _, texts, _ in _comparisons(study) for text in texts)}
        levels[name] = [level for level in levels.get(name, seen) if level in kept]
        unseen = [row for row in found if row["held"] == row["rows"] and row["level"] not in named]
        if unseen and name not in study.keys:
            text = (
                f"{counted(sum(row['rows'] for row in unseen), 'held-out row')} with a level of "
                f"'{name}' that no training row has, such as '{min(r['level'] for r in unseen)}', "
                "scored as the base level; change data.holdout so that training rows have it too"
            )
            warnings.append(JobWarning("unseen_level", text))
    return levels, warnings


def unseen_levels(levels: Levels, scope: Scope, study: Study) -> tuple[list[Check], list[Check]]:
    """Make the checks and the notices for rows with a level that is not among a model's `levels`.

    A market's keys get a notice only, since new markets have new ones.
    """
    checks: list[Check] = []
    notices: list[Check] = []
    for name, (column, named) in _tested(scope, study).items() if levels else ():
        if name in levels:
            fails = ~x.is_null(column) & ~x.among(column, dict.fromkeys([*levels[name], *named]))
            problem = f"a level of '{name}' that the fit never saw"
            if name in study.keys:
                mend = (
                    "it is taken for the base level; if that is wrong, correct the value, or fit "
                    "on rows that have it and give it a term in `utilities`"
                )
                notices.append(Check(fails, problem, mend, column))
            else:
                mend = f"give it one of {', '.join(levels[name][:20])}, or fit on rows that have it"
                checks.append(Check(fails, problem, mend, column))
    return checks, notices


def _comparisons(study: Study) -> Iterator[tuple[str, set[str], bool]]:
    """Yield the column, the texts and whether it goes by order, for each comparison with text."""
    membership = study.latent_class.membership if study.latent_class else None
    scales = study.logit.scales if study.logit else None
    for node in study.comparisons(study.utilities, membership, scales):
        values = (getattr(part, "value", None) for part in ast.walk(node))
        texts = {value for value in values if isinstance(value, str) and not is_stamp(value)}
        is_by_order = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        for side in (node.left, *node.comparators) if texts else ():
            for name in _passed_on(side):
                if name != study.data.named_by:
                    yield name, texts, is_by_order


def _passed_on(node: ast.expr) -> list[str]:
    """Name the columns whose values an expression may return unchanged."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Call(func=ast.Name(id="coalesce"), args=options):
            return [name for option in options for name in _passed_on(option)]
        case ast.IfExp(body=body, orelse=other):
            return [*_passed_on(body), *_passed_on(other)]
    return []


def _value(scope: Scope, name: str) -> Value:
    return scope.value(Expression.of_column(name), "utilities", allows_duration=True)


def _orders(scope: Scope, study: Study) -> dict[str, tuple[str, ...]]:
    """The levels of each ordered column that a term compares by that order."""
    names = [name for name, _, is_by_order in _comparisons(study) if is_by_order]
    orders = {name: _value(scope, name).meaning.order for name in names if scope.has(name)}
    return {name: order for name, order in orders.items() if order}


def _tested(scope: Scope, study: Study) -> dict[str, tuple[Expr, set[str]]]:
    """Find the columns that terms test for equality with quoted text.

    Returns, by name, the column as text and the texts that it is compared with.
    """
    named: dict[str, set[str]] = {}
    for name, texts, is_by_order in _comparisons(study):
        if not is_by_order and scope.has(name):
            named.setdefault(name, set()).update(texts)
    values = {name: _value(scope, name) for name in named}
    return {
        name: (x.text(value.named), named[name])
        for name, value in values.items()
        if value.expr.kind == "text" or value.meaning.labels
    }
