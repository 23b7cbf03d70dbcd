"""Measure how time grows with the markets and the alternatives, and what Spark adds to a pass."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks.common import (
    MARKETS,
    TRIPS,
    Figure,
    local_spark,
    one_core,
    read_markets,
    seconds,
    watched_run,
    wide_markets,
)
from glam_spark import Glam
from glam_spark.backends import to_table
from glam_spark.data.dataset import prepare
from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.jobs.glam.job import estimate
from glam_spark.jobs.glam.projection import constraints_of
from glam_spark.jobs.markets import from_source
from glam_spark.models.glam.passes import Moments
from glam_spark.models.glam.projection import NEAREST, Observed, prepared, solve_block
from glam_spark.study.loading import check_study, load_study

ALTERNATIVES, PARAMETERS, CASES = (6, 20, 60, 200), 13, 5_000


def figures() -> Iterator[Figure]:
    with one_core():
        yield from (figure for sampled in (False, True) for figure in _alternatives(sampled))
    with tempfile.TemporaryDirectory() as folder:
        studies = [_study(Path(folder, str(n)), n) for n in (MARKETS, 10 * MARKETS)]
        yield from _markets(studies)
        yield from map(_a_pass, studies)


def _study(folder: Path, markets: int) -> Path:
    folder.mkdir()
    frame, study = wide_markets.__wrapped__(instrumented=True, markets=markets)
    frame.to_parquet(folder / "markets.parquet", row_group_size=MARKETS // 4)
    data = study["data"] | {"path": "markets.parquet", "holdout": 0.2}
    (folder / "study.yaml").write_text(json.dumps(study | {"data": data, "warehouse": "warehouse"}))
    return folder / "study.yaml"


def _markets(studies: list[Path]) -> Iterator[Figure]:
    """Compare whole runs on Spark, of which the second has ten times the markets.

    The executor has a JVM of its own, so that the driver's memory can be told apart.
    """
    spark = {"master": "local-cluster[1,2,4096]", "conf": {"spark.executor.memory": "4g"}}
    _, few, many = (  # the first run has the executor compile its kernels
        watched_run(study, "--set", f"spark={json.dumps(spark)}")
        for study in (studies[0], *studies)
    )
    detail = f"{many.seconds:.0f} s against {few.seconds:.0f} s, JVM start included"
    yield Figure(
        "10× the markets: multiple of the time", many.seconds / few.seconds, detail, None, 10
    )
    jobs = [sum(job["seconds"] for job in run.summaries.values()) for run in (few, many)]
    yield Figure(
        "the same, jobs alone",
        jobs[1] / jobs[0],
        f"{jobs[1]:.0f} s against {jobs[0]:.0f} s",
        None,
        10,
    )
    detail = f"{many.driver / 1e9:.2f} GB against {few.driver / 1e9:.2f} GB, Python and JVM"
    yield Figure("the same, driver's memory", many.driver / few.driver, detail, None, 1.25)


def _solve(constraints, priors: np.ndarray, block: Observed) -> Moments:
    return Moments.of(solve_block(block, constraints, priors, NEAREST)[0], len(priors))


def _fitted(markets, study):
    """Fit the priors; return the cached blocks, and a function that solves one at those priors."""
    priors = pd.DataFrame(estimate(markets, study, study.estimate).summary["priors"]).to_numpy()
    constraints = constraints_of(study, markets.packed.design, study.estimate)
    blocks = markets.packed.cases.map(partial(prepared, constraints))
    return blocks.cache(), partial(_solve, constraints, priors)


def _a_pass(path: Path) -> Figure:
    """Time a pass on Spark against an empty Spark job plus the same arithmetic in memory."""
    study, engine = load_study(path), local_spark()
    markets = read_markets(engine, study)
    blocks, solve = _fitted(markets, study)
    nothing = engine.spark.sparkContext.parallelize(range(blocks.width), blocks.width)
    sides = (
        partial(blocks.total, solve),
        lambda: nothing.mapPartitions(list).collect(),
        partial(MemoryBlocks(blocks.total(lambda block: [block])).total, solve),
    )
    whole, empty, kernel = np.median([list(map(seconds, sides)) for _ in range(30)], axis=0)
    blocks.release()
    markets.packed.release()
    return Figure(
        f"a pass over {markets.packed.census.markets:,}: multiple of empty job + kernel",
        whole / (empty + kernel),
        f"{whole * 1e3:.0f} ms against {empty * 1e3:.0f} + {kernel * 1e3:.0f} ms",
        at_most=1.5,
    )


def _choice_sets(alternatives: int, sampled: bool) -> tuple[pd.DataFrame, dict]:
    """Simulate markets in the long layout, with generic attributes; return them and their study.

    They have as many trips for each alternative as the paper's markets.
    """
    rng, trips = np.random.default_rng(0), TRIPS // MARKETS * alternatives // 6
    x = rng.normal(size=(CASES, alternatives, PARAMETERS))
    tastes = rng.normal(-0.25, 0.1, (CASES, PARAMETERS))
    shares = softmax(np.einsum("tjk,tk->tj", x, tastes), axis=1)
    counts = rng.multinomial(trips, shares) if sampled else trips * shares
    frame = pd.DataFrame(x.reshape(-1, PARAMETERS)).add_prefix("x").assign(n=counts.ravel())
    frame["market"], frame["mode"] = np.divmod(frame.index, alternatives)
    data = {"layout": "long", "id": "market", "alternative": "mode", "count": "n"}
    terms = {f"b{k}": f"x{k}" for k in range(PARAMETERS)}
    estimating = {"share_floor": 1e-4 if sampled else 1e-12}
    return frame, {"data": data, "utilities": {"*": terms}, "estimate": estimating}


def _alternatives(sampled: bool) -> Iterator[Figure]:
    """Time a pass and a whole fit on choice sets of growing size.

    Sampled counts make nearly all large markets infeasible, which adds a linear programme to each.
    """
    found, data = {}, "sampled counts" if sampled else "logit shares"
    for count in ALTERNATIVES:
        frame, given = _choice_sets(count, sampled)
        study = check_study(given)
        blocks, solve = _fitted(
            from_source(prepare(to_table(frame), "the frame", study), study), study
        )
        works = partial(blocks.total, solve), partial(Glam(given).fit, frame)
        found[count] = np.array([seconds(work, 2) / CASES * 1e6 for work in works])
    for i, what in enumerate(("a pass", "estimate")):
        detail = "µs a market: " + ", ".join(f"{found[n][i]:.3g} at {n}" for n in ALTERNATIVES)
        measure = f"{what}, {data}: 200 alternatives over 6"
        yield Figure(measure, found[200][i] / found[6][i], detail, at_most=200 / 6)
