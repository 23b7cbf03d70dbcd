"""The project's own studies and pages, and a small study of every job."""

import json
import re
from pathlib import Path

from glam_spark.data.simulation import Region
from glam_spark.study.loading import load_study

ROOT = Path(__file__).resolve().parents[2]
CONF = ROOT / "conf"


def every_job(folder):
    trips = Region(200, 0).trips(0, 20_000).to_pandas()
    trips = trips.assign(day=20260101 + trips["trip"] % 2)
    trips.to_parquet(folder / "trips", partition_cols=["day"])
    given = load_study(CONF / "routes.yaml", ["route_choice.holdouts=0"]).record()
    routes = {key: given[key] for key in ("network", "route_choice")}
    given = load_study(CONF / "nightly.yaml", [f"data.path={folder / 'trips'}"]).record()
    given |= routes | {
        "warehouse": "warehouse",
        "estimate": {"clusters": 2},
        "compare": {"models": ["mnl", "logit"]},
        "logit": {},
        "latent_class": {"classes": 2, "starts": 2},
        "nightly": {"date": "day"},
    }
    (folder / "study.yaml").write_text(json.dumps(given))
    return folder / "study.yaml"


def snippet(page, language):
    """All of a page's code in that language."""
    return "".join(re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S))
