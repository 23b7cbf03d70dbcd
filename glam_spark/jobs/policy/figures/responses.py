"""Elasticities and diversion ratios."""

from collections.abc import Iterator

from glam_spark.jobs.policy.figures.answers import bounded, level
from glam_spark.report.drawing import heat_map
from glam_spark.report.panels import MOST_NAMES, Findings, Panel, first

_KINDS = {
    "elasticities": (
        "% per 1%",
        "The % change in each alternative's trips when the attribute on the left rises by 1%: red "
        "is a fall and blue a rise.",
    ),
    "diversion": (
        "% of lost trips",
        "Where the trips go that an alternative loses when the attribute on the left rises. Each "
        "row adds up to 100%.",
    ),
}


def heat_maps(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    for kind, (unit, caption) in _KINDS.items():
        if not (found := answers.get(key := f"weighted_{kind}")):
            continue
        scale, alternatives = 100 if kind == "diversion" else 1, answers["alternatives"]
        cells = {
            name: {
                a: tuple(None if n is None else scale * n for n in bounded(answers, key, name, a))
                for a in alternatives[:MOST_NAMES]
            }
            for name in list(found)[:MOST_NAMES]
        }
        made = heat_map(
            {name: {a: cell[0] for a, cell in row.items()} for name, row in cells.items()},
            ("alternative that responds", "attribute raised"),
            unit,
            signed=scale == 1,
        )
        rows = [
            {"attribute raised": name}
            | {f"on {a}" if scale == 1 else f"to {a}": cell for a, cell in row.items()}
            for name, row in cells.items()
        ]
        caption += level(answers, "Square brackets") + first(len(cells), len(found), "responses")
        caption += first(MOST_NAMES, len(alternatives), "alternatives")
        yield Panel(kind, kind.capitalize(), caption, made, rows if "intervals" in answers else [])
