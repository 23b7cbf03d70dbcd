"""The levels of the text columns that terms test, so that a new one is not taken for the base."""

import ast
from collections.abc import Mapping, Sequence

from glam_spark.data.checks import Check
from glam_spark.data.scope import Scope
from glam_spark.data.times import is_stamp
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.errors import counted
from glam_spark.study.expression import Expression
from glam_spark.study.fields import expressions_in
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

Levels = Mapping[str, Sequence[str]]  # by column
MOST_LEVELS = 100  # a column with more holds names, of which new ones are to be expected


def levels_in(
    table: Table, holdout: Expr, scope: Scope, study: Study
) -> tuple[dict[str, list[str]], list[JobWarning]]:
    """Each tested column's levels; and a warning of any that only held-out rows have."""
    levels, warnings = {}, []
    for name, (column, named) in _tested(scope, study).items():
        totals = {"rows": x.ONE, "held": x.number(x.holds(holdout))}
        groups = table.group({"level": column}, {n: ("sum", e) for n, e in totals.items()})
        found = [row for row in groups.collect(MOST_LEVELS + 1).to_pylist() if row["level"]]
        if len(found) >= MOST_LEVELS:
            continue
        levels[name] = sorted(row["level"] for row in found)
        unseen = [row for row in found if row["held"] == row["rows"] and row["level"] not in named]
        if unseen and name not in study.keys:
            text = (
                f"{counted(sum(row['rows'] for row in unseen), 'held-out row')} with a level of "
                f"'{name}' that no training row has, such as '{min(r['level'] for r in unseen)}', "
                "scored as the base level"
            )
            warnings.append(JobWarning("unseen_level", text))
    return levels, warnings


def unseen_levels(levels: Levels, scope: Scope, study: Study) -> tuple[list[Check], list[Check]]:
    """The checks on rows for a model that has seen these levels, and the notices.

    A market's keys get a notice only, since new markets have new ones.
    """
    checks: list[Check] = []
    notices: list[Check] = []
    for name, (column, named) in _tested(scope, study).items() if levels else ():
        if name in levels:
            fails = ~x.is_null(column) & ~x.among(column, dict.fromkeys([*levels[name], *named]))
            problem = f"a level of '{name}' that the fit never saw"
            if name in study.keys:
                notices.append(Check(fails, problem, "it is taken for the base level", column))
            else:
                mend = f"give it one of {', '.join(levels[name][:20])}, or fit on rows that have it"
                checks.append(Check(fails, problem, mend, column))
    return checks, notices


def _tested(scope: Scope, study: Study) -> dict[str, tuple[Expr, set[str]]]:
    """Each column that a term tests for equality with quoted text: as text, and those texts."""
    membership = study.latent_class.membership if study.latent_class else None
    terms = list(expressions_in([study.utilities, membership]))
    terms += [
        study.data.derive[n] for n in sorted(study.ingredients(*terms)) if n in study.data.derive
    ]
    named: dict[str, set[str]] = {}
    for node in (node for term in terms for node in ast.walk(term.tree)):
        if isinstance(node, ast.Compare) and not isinstance(
            node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE
        ):
            values = (getattr(part, "value", None) for part in ast.walk(node))
            texts = {value for value in values if isinstance(value, str) and not is_stamp(value)}
            for side in (node.left, *node.comparators):
                if texts and isinstance(side, ast.Name) and side.id != study.data.named_by:
                    named.setdefault(side.id, set()).update(texts)
    found = {}
    for name, texts in named.items():
        if scope.has(name):
            value = scope.value(Expression.of_column(name), "utilities", allows_duration=True)
            if value.expr.kind == "text" or value.meaning.labels:
                found[name] = x.text(value.named), texts
    return found
