"""Networks as GMNS and TNTP publish them, against closed forms and the same network made plain."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from route_data import NET, facts, tntp

from glam_spark import InputError, RouteChoice
from glam_spark.data.tntp import read_tntp

COLUMNS = ["link_id", "from_node_id", "to_node_id", "minutes"]
BLOCK = pd.DataFrame(
    [("east", 1, 2, 1), ("up", 2, 4, 1), ("north", 1, 3, 1), ("over", 3, 4, 2)], columns=COLUMNS
)
NODES = pd.DataFrame(
    {"node_id": [1, 2, 3, 4], "x_coord": [0, 500, 0, 500], "y_coord": [0, 0, 500, 500]}
)
DEMAND = pd.DataFrame({"origin": [1], "destination": [4], "trips": [100]})
EAST = 100 / (1 + math.exp(-1))


def load(terms=None, network=None, **tables):
    terms = {"time": "minutes"} | (terms or {})
    study = {"route_choice": {"utility": terms, "fixed": dict.fromkeys(terms, -1)}}
    result = RouteChoice(study | {"network": network or {}}).fit(
        **{"links": BLOCK, "demand": DEMAND} | tables
    )
    return result.flows.set_index("link").flow, " ".join(facts(result)["warnings"]), result


def test_uses_are_warned_of_or_kept():
    links = BLOCK.assign(allowed_uses=["auto; bike", None, "all", "walk, Bike"])
    flows, said, _ = load(links=links)
    assert flows["east"] == approx(EAST) and "`uses: [auto]`" in said
    flows, said, _ = load(links=links, network={"uses": "auto"})
    assert flows["east"] == approx(100) and "1 link left out" in said
    assert load(links=links, network={"uses": "bike"})[1] == ""


def test_a_blank_directed_is_directed():
    flows, *_ = load(links=BLOCK.assign(directed=[None, "TRUE", "", "1"]))
    assert (len(flows), flows["east"]) == (4, approx(EAST))


def test_movements_ban_turns_and_cost_their_penalties():
    links = pd.concat([BLOCK, pd.DataFrame([("slow", 2, 4, 3)], columns=COLUMNS)])
    movements = pd.DataFrame({"ib_link_id": ["east"], "ob_link_id": ["slow"], "penalty": [0.5]})
    flows, *_ = load({"delay": "penalty"}, links=links, movements=movements)
    assert (flows["up"], flows["slow"]) == (0, approx(100 / (1 + math.exp(1.5))))
    with pytest.raises(InputError, match="links that do not meet, such as east to over"):
        load(links=links, movements=movements.assign(ob_link_id="over"))


def test_zones_are_zones_and_nodes_are_nodes():
    nodes = NODES.assign(zone_id=[4, None, None, 1])
    by_zone = pd.DataFrame({"o_zone_id": [4], "d_zone_id": [1], "volume": [100]})
    flows, said, result = load(nodes=nodes, demand=by_zone)
    assert (flows["east"], said) == (approx(EAST), "")
    assert result.skims[["origin", "destination"]].values.tolist() == [["4", "1"]]
    flows, said, _ = load(nodes=nodes)
    assert flows["east"] == approx(EAST) and "o_zone_id" in said
    crowded = NODES.assign(zone_id=[4, 4, 9, 1])
    with pytest.raises(InputError, match="zones that have several nodes, such as 4"):
        load(nodes=crowded, demand=by_zone)
    crowded["node_type"] = ["centroid", None, None, None]
    assert load(nodes=crowded, demand=by_zone)[0]["east"] == approx(EAST)
    with pytest.raises(InputError, match="needs a column zone_id"):
        load(nodes=NODES, demand=by_zone)


def test_trips_under_another_name_are_not_ignored_in_silence():
    assert "if flow has its trips" in load(demand=DEMAND.rename(columns={"trips": "flow"}))[1]


def test_a_turn_counts_across_a_link_of_no_length():
    nodes = pd.concat([NODES, NODES[1:2].assign(node_id=5)])
    links = pd.concat(
        [
            BLOCK.replace({"from_node_id": {2: 5}}),
            pd.DataFrame([("joint", 2, 5, 0)], columns=COLUMNS),
        ]
    )
    left = {"left": "-3.1 < angle < -0.5"}
    flows, said, _ = load(left, links=links, nodes=nodes)
    assert (flows["east"], said) == (approx(load(left, nodes=NODES)[0]["east"]), "")
    more = pd.DataFrame([("in", 3, 2, 1), ("out", 5, 3, 9)], columns=COLUMNS)
    assert "no length" in load(left, links=pd.concat([links, more]), nodes=nodes)[1]


TWO_WAYS = pd.DataFrame(
    [("s", 0, 1, 1), ("a", 1, 2, 1), ("b", 1, 2, 3), ("e", 2, 3, 1), ("back", 2, 1, 4)],
    columns=COLUMNS,
)
PATHS = pd.DataFrame(
    [(t, n, link) for t in range(40) for n, link in enumerate("sae" if t % 10 else "sbe")],
    columns=["trip", "step", "link"],
)


def estimated(links=TWO_WAYS, paths=PATHS, section=None, **study):
    section = {"utility": {"time": "minutes"}} | (section or {})
    return facts(RouteChoice({"route_choice": section} | study).fit(links=links, paths=paths))


@pytest.mark.parametrize("section", [{}, {"scale": {"slow": "minutes"}, "fixed": {"slow": 0.01}}])
@pytest.mark.parametrize("cost", [9999, 999_999, 1e20])
def test_a_closed_link_changes_nothing(section, cost):
    links = pd.concat([TWO_WAYS, pd.DataFrame([("shut", 1, 2, cost)], columns=COLUMNS)])
    found, right = estimated(links, section=section), estimated(section=section)
    for key in ("parameters", "standard_errors"):
        assert found[key]["time"] == approx(right[key]["time"], rel=1e-5)


def test_a_trip_on_a_closed_link_is_warned_of():
    links = TWO_WAYS[:4].replace({"minutes": {3: 99_999}})
    assert "4 observed trips took a link" in estimated(links)["warnings"][0]


def test_bounds_hold_for_routes_and_an_unknown_name_is_refused():
    assert estimated(TWO_WAYS[:4])["parameters"]["time"] == approx(-math.log(9) / 2)
    found = estimated(TWO_WAYS[:4], bounds={"time": {"min": -0.5}})
    assert (found["parameters"], found["standard_errors"]) == ({"time": -0.5}, {"time": None})
    with pytest.raises(InputError, match="no utility has 'tyme'"):
        estimated(bounds={"tyme": {"max": 0}})


def test_predicted_skims_are_in_the_demands_order():
    demand = pd.DataFrame({"origin": [3, 1, 2, 1], "destination": [4, 4, 4, 2]})
    skims = load()[2].predict(links=BLOCK, demand=demand).skims
    assert skims[["origin", "destination"]].astype(int).equals(demand)


@pytest.mark.parametrize("seed", range(8))
def test_tntp_columns_go_by_their_heading_and_keep_their_blanks(seed):
    rng = np.random.default_rng(seed)
    known = {
        "Free Flow Time (min)": "free_flow_time",
        "Speed limit": "speed",
        "lanes": "lanes",
        "Length": "length",
        "Toll": "toll",
    }
    titles = list(rng.permutation(list(known)))
    cells = np.where(rng.random((6, 5)) < 0.3, "", rng.integers(1, 99, (6, 5)).astype(str))
    rows = [f"\t{n + 1}\t{n + 2}\t" + "\t".join(row) + "\t;" for n, row in enumerate(cells)]
    text = "\n".join(
        [
            "<END OF METADATA>",
            "~ notes",
            "~\tInit node\tTerm node\t" + "\t".join(titles) + "\t;",
            *rows,
        ]
    )
    found = read_tntp("links", text.encode(), "net").to_pydict()
    for title, column in zip(titles, cells.T, strict=True):
        assert found[known[title]] == [cell or None for cell in column]


def test_a_tntp_heading_without_a_toll_gives_none(tmp_path):
    links = tntp(tmp_path, links=NET.replace("toll type", "critical_speed lanes"))["links"]
    with pytest.raises(InputError, match="no column 'toll'"):
        load({"time": "toll"}, links=links)
    assert load({"time": "free_flow_time * lanes"}, links=links)[0]["1"] == approx(EAST)


@pytest.mark.parametrize(
    "heading",
    [
        "~ Init node  Term node  Capacity  Length  Free Flow Time  BPR B  Power  Speed  Toll  Type",
        "~ Init node Term node Capacity Length Free Flow Time BPR B Power Speed limit Toll Type",
        "",
    ],
)
def test_tntp_columns_do_not_shift(heading):
    row = "\t".join(["", "1", "2", "900" if heading else "", *map(str, range(3, 10)), ";"])
    found = read_tntp("links", f"{heading}\n{row}".encode(), "net").to_pylist()[0]
    assert (found["free_flow_time"], found["toll"]) == ("4", "8")


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ('1 + (z >= "mid")', pd.Categorical(["low"] * 3 + ["high"], ["low", "mid", "high"], True)),
        ("1 + (z >= 0.7)", np.float32([0, 0, 0, 0.7])),
        ("minutes(z)", pd.to_timedelta(BLOCK.minutes, "min")),
        ("z / 6e10", pd.to_timedelta(BLOCK.minutes, "min").astype("timedelta64[ns]")),
    ],
)
def test_links_have_the_types_of_any_frame(term, column):
    assert load({"time": term}, links=BLOCK.assign(z=column))[0]["east"] == approx(EAST)


def test_a_node_may_be_written_with_and_without_decimals():
    links = BLOCK.assign(from_node_id=["1", "2.0", "1.0", "3"])
    assert load(links=links)[0]["east"] == approx(EAST)


def test_turns_that_no_movement_lists_have_a_type():
    movements = pd.DataFrame({"ib_link_id": ["east"], "ob_link_id": ["up"], "type": ["left"]})
    assert load({"left": 'movement_type == "left"'}, movements=movements)[0]["east"] == approx(50)
