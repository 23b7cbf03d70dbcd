"""Networks as GMNS tables and TNTP files, and mistakes in networks, paths, demand and studies."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from route_data import (
    DEMAND,
    MODELS,
    NET,
    NODE,
    SCALE,
    TABLES,
    TASTES,
    TNTP_MODEL,
    TNTP_SHARE,
    TRIPS,
    UTILITY,
    facts,
    fit,
    log_chances,
    observe,
    path_frame,
    tntp,
    town,
    turn_tables,
)

from glam_spark import InputError

PATHS = observe(TASTES, 20)
OBSERVED, LOADED = TABLES | {"paths": PATHS}, TABLES | {"demand": DEMAND}
LINKS, NODES = town().values()
DEGREES = NODES.assign(x_coord=15 + NODES.x_coord / 55_500, y_coord=60 + NODES.y_coord / 111_000)
ANGLED = {"utility": UTILITY | {"bend": "angle"}, "fixed": TASTES | {"bend": -0.2}}


def chances(tables, **section):
    return list(fit(tables, **section).paths.log_probability)


@pytest.mark.parametrize(("nodes", "lon_lat"), [(NODES, False), (DEGREES, True)])
def test_gmns_equals_turn_tables(nodes, lon_lat):
    paths = PATHS.drop(columns="destination")
    result = fit({"links": LINKS, "nodes": nodes, "paths": paths}, **ANGLED)
    assert facts(result)["lon_lat"] is lon_lat
    assert facts(result)["turns"] == len(TABLES["turns"])
    assert list(result.paths.log_probability) == approx(chances(OBSERVED, **ANGLED), abs=1e-3)


def test_tntp_equals_turn_tables(tmp_path):
    links = "".join(
        f"{k.from_node_id + 1} {k.to_node_id + 1} 900 1 {k.minutes} ;\n" for k in LINKS.itertuples()
    )
    nodes = "".join(f"{n + 1} {x} {y} ;\n" for n, x, y in NODES.to_numpy())
    paths = PATHS.assign(link=PATHS.link.str[1:].astype(int) + 1, destination=PATHS.destination + 1)
    tables = tntp(tmp_path, links=links, nodes=nodes) | {"paths": paths, "demand": None}
    section = ANGLED | {"utility": ANGLED["utility"] | {"time": "free_flow_time"}}
    assert chances(tables, **section) == approx(chances(OBSERVED, **ANGLED))


@pytest.mark.parametrize("u_turns", range(4))
@pytest.mark.parametrize("start", [[0, 1], [13, 12], [0, 7], [8, 15]])
def test_an_undirected_path_may_end_in_u_turns(start, u_turns):
    links = start + [(start[-1] + 12 * n) % 24 for n in range(1, u_turns + 1)]
    paths = path_frame([(LINKS.to_node_id[links[-1]], [f"L{k}" for k in links])])
    undirected = paths.assign(link=[f"L{k % 12}" for k in links]).drop(columns="destination")
    tables = {"links": LINKS.head(12).assign(directed=0), "nodes": NODES, "paths": undirected}
    assert chances(tables, **ANGLED) == approx(chances(TABLES | {"paths": paths}, **ANGLED))


@pytest.mark.parametrize("name", ["NRL", "NRL-LS"])
@pytest.mark.parametrize("dropped", [[], ["destination"]])
def test_undirected_links_equal_pairs_of_links(name, dropped):
    (section, p), number = MODELS[name], PATHS.link.str[1:].astype(int)
    paths = PATHS.assign(link="L" + (number % 12).astype(str)).drop(columns=dropped)
    tables = {"links": LINKS.head(12).assign(directed=False), "nodes": NODES, "paths": paths}
    assert chances(tables, fixed=p, **section) == approx(log_chances(p, PATHS))


def test_a_path_may_name_the_reverse_of_a_link():
    named = {f"L{k + 12}": f"L{k}:reverse" for k in range(12)}
    paths = PATHS.replace({"link": named}).drop(columns="destination")
    tables = {"links": LINKS.head(12).assign(directed=0), "nodes": NODES, "paths": paths}
    assert chances(tables, fixed=TASTES) == approx(log_chances(TASTES, PATHS))


def test_no_trip_passes_a_centroid_but_one_may_start_or_end_there():
    nodes = NODES.assign(node_type=np.where(NODES.node_id == 4, "Centroid", None))
    paths = path_frame([(8, ["L0", "L1", "L8", "L11"]), (4, ["L0", "L7"])])
    demand = pd.DataFrame({"origin": [0, 4, 4], "destination": [8, 8, 4], "trips": [5, 3, 2]})
    result = fit({"links": LINKS, "nodes": nodes, "paths": paths, "demand": demand}, **ANGLED)
    by_hand = chances(turn_tables(closed=[4]) | {"paths": paths}, **ANGLED)
    assert list(result.paths.log_probability) == approx(by_hand)
    assert result.flows.flow[LINKS.to_node_id == 4].sum() == 0
    assert result.flows.flow[LINKS.from_node_id == 4].sum() == approx(3)
    assert (facts(result)["loaded_trips"], facts(result)["intrazonal_pairs"]) == (8, 1)


@pytest.mark.parametrize(
    ("changed", "share"),
    [
        ({}, TNTP_SHARE),
        ({"links": NET.replace("\n", "\r\n"), "demand": TRIPS.replace("\n", "\r\n")}, TNTP_SHARE),
        ({"links": "\ufeff" + NET, "nodes": "~ no heading\n" + NODE[11:]}, TNTP_SHARE),
        ({"links": NET.replace("THRU NODE> 1", "THRU NODE> 3")}, 0),
        (
            {"links": NET.encode("utf-16"), "demand": f"\ufeff{TRIPS}".encode("utf-16-be")},
            TNTP_SHARE,
        ),
    ],
    ids=["plain", "crlf", "comment", "first_thru_node", "utf16"],
)
def test_tntp_files(tmp_path, changed, share):
    flows = fit(tntp(tmp_path, **changed), **TNTP_MODEL).flows
    near, far = 100 * share, 100 * (1 - share)
    assert dict(flows[["link", "flow"]].to_numpy()) == approx(
        {"1": near + 20, "2": near, "3": far, "4": far}
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("links", NET[: NET.index("\t3\t4")], "3 links, but says 4"),
        ("links", NET[:-12], "line 10"),
        ("links", "", "has no links"),
        ("demand", TRIPS[: TRIPS.index(" 4 :")], "30.0 trips, but says 130"),
        ("demand", TRIPS[:-8], "line 6"),
        ("paths", NET, "not paths"),
        ("links", NET.encode("utf-16-le"), "save it as UTF-8"),
    ],
    ids=["links_cut", "link_cut", "empty", "trips_cut", "trip_cut", "paths", "unmarked_utf16"],
)
def test_broken_tntp_files(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}.tntp.*{message}"):
        fit(tntp(tmp_path, **{name: text}), **TNTP_MODEL)


GOOD = path_frame([(8, ["L0", "L1", "L8", "L11"])]).assign(trip="odd")


@pytest.mark.parametrize(
    ("trip", "message"),
    [
        (GOOD.drop(index=1), "a gap.*trip odd at step 3"),
        (GOOD.replace("L8", "L99"), r"an unknown link.*trip odd at step 3 \(link L99\)"),
        (GOOD.head(3), "does not reach the destination.*trip odd at step 3"),
        (GOOD.assign(step=[1, 2, 2, 3]), "a repeated step.*trip odd at step 2"),
        (GOOD.assign(destination=77), "an unknown destination.*trip odd"),
        (GOOD.assign(destination=[8, 8, 2, 8]), "more than one destination.*trip odd at step 3"),
    ],
)
def test_a_bad_trip_is_named_or_dropped(trip, message):
    tables = TABLES | {"paths": pd.concat([PATHS, trip])}
    with pytest.raises(InputError, match=message):
        fit(tables)
    found = facts(fit(tables, fixed=TASTES, bad_trips="drop"))
    assert (found["trips"], found["dropped_trips"]) == (120, 1)
    assert found["log_likelihood"] == approx(log_chances(TASTES, PATHS).sum())
    assert "trip odd" in found["warnings"][0]


def test_bad_pairs_are_named_or_dropped():
    # L7 ends on the closed node, and so leads nowhere.
    bad = pd.DataFrame({"origin": ["L7", "L99"], "destination": 8, "trips": 1})
    tables = turn_tables(closed=[4]) | {"demand": pd.concat([DEMAND, bad])}
    for message in ("unreachable destination.*L7", "unknown origin.*L99"):
        with pytest.raises(InputError, match=message):
            fit(tables, fixed=TASTES)
    found = facts(fit(tables, fixed=TASTES, bad_trips="drop"))
    assert [found[key] for key in ("pairs", "dropped_pairs", "loaded_trips")] == [6, 2, 99.5]


def twice(table):
    return pd.concat([table, table.head(1)])


def first(column, value):
    return lambda table: table.assign(**{column: [value, *table[column][1:]]})


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("links", twice, "network.links.*repeated 'link'.*L0"),
        ("links", first("link", None), "without 'link'"),
        ("links", first("minutes", np.nan), "no finite value of 'minutes'.*L0"),
        ("links", first("minutes", np.inf), "no finite value of 'minutes'.*L0"),
        ("links", lambda t: t.drop(columns="minutes"), "minutes"),
        ("turns", twice, "repeated turn.*L0 to L1"),
        ("turns", first("to_link", "L99"), "network.turns.*no link.*L99"),
        ("turns", first("angle", np.nan), "no finite value.*angle.*L0 to L1"),
        ("turns", lambda t: t.drop(columns="from_link"), "from_link"),
        ("turns", lambda t: t.head(0), "no turns"),
        ("destinations", first("link", "L99"), "network.destinations.*L99"),
        ("destinations", lambda t: None, "`turns` and `destinations` together"),
        ("paths", lambda t: t.drop(columns="step"), "step"),
        ("paths", lambda t: t.drop(columns="destination"), "destination"),
        ("paths", first("trip", None), "no trip"),
        ("paths", first("step", np.nan), "step.*t00000"),
        ("paths", lambda t: t.head(0), "0 rows"),
        ("paths", lambda t: None, "give observed paths"),
        ("demand", twice, "repeated pair.*L0"),
        ("demand", first("trips", -1), "negative.*L0"),
        ("demand", first("trips", np.nan), "number of trips.*L0"),
        ("demand", first("origin", None), "origin"),
        ("demand", lambda t: t.drop(columns="origin"), "origin"),
    ],
)
def test_mistakes_in_tables(name, change, message):
    tables = OBSERVED | LOADED
    with pytest.raises(InputError, match=f"(?s){message}"):
        fit(tables | {name: change(tables[name])})


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        (twice(NODES), "repeated 'node_id'"),
        (NODES.head(8), "no node, such as 8"),
        (first("x_coord", np.nan)(NODES), "x_coord"),
        (None, "(?s)angle.*nodes"),
    ],
)
def test_mistakes_in_nodes(nodes, message):
    with pytest.raises(InputError, match=message):
        fit({"links": LINKS, "nodes": nodes, "paths": PATHS})


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"utility": {}}, "utility"),
        ({"utility": UTILITY | {"hours": "minutes / 60"}}, "time.*hours.*not identified"),
        ({"utility": UTILITY | {"never": "lanes > 9"}}, "never.*not identified"),
        ({"scale": {"time": "minutes"}}, "two parameters are named 'time'"),
        ({"scale": {"bend": "angle"}}, "angle"),
        ({"fixed": {"tme": -1}}, "cannot set 'tme'.*time"),
        ({"fixed": {"time": float("nan")}}, "fixed"),
        ({"fixed": {"left": 0}, "tests": {"t": {"fixed": {"left": 1}}}}, "tests.t cannot set"),
        ({"link_size": {"time": -0.01}}, "route_choice.link_size.*no value function"),
        ({"tests": {"idle": {"fixed": dict.fromkeys(TASTES, 0)}}}, "idle.*no value function"),
        ({"simulate": 5}, "simulate.*demand"),
        ({"holdouts": -1}, "holdouts"),
    ],
)
def test_mistakes_in_studies(section, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        fit(OBSERVED, **section)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("tables", [OBSERVED, LOADED], ids=["paths", "demand"])
def test_fixed_values_without_a_value_function_are_refused(name, tables):
    section, p = MODELS[name]
    with pytest.raises(InputError, match="no value function exists"):
        fit(tables, fixed=p | dict.fromkeys(TASTES, -0.05), **section)


@pytest.mark.parametrize("scale", [{}, SCALE])
def test_a_u_turn_never_taken_has_no_maximum(scale):
    tables = TABLES | {"paths": observe(TASTES | {"back": -40}, 40)}
    found = facts(fit(tables, scale=scale))
    assert any("back" in warning for warning in found["warnings"])
    assert found["standard_errors"]["back"] is None
    banned = facts(fit(tables, scale=scale, fixed={"back": -40}))
    for key in ("parameters", "standard_errors"):
        assert found[key]["time"] == approx(banned[key]["time"], rel=1e-3)


def test_collinear_scales_are_named():
    found = facts(fit(OBSERVED, scale={"a": "lanes", "b": "2 * lanes"}))
    assert any("a, b" in warning for warning in found["warnings"])


def test_too_few_passes_give_a_warning():
    found = facts(fit(OBSERVED, max_passes=2))
    assert not found["converged"] and any("max_passes" in w for w in found["warnings"])


def test_a_misnamed_table_and_a_missing_result():
    with pytest.raises(InputError, match=r"no table 'path'.*paths"):
        fit(TABLES | {"path": PATHS})
    with pytest.raises(InputError, match=r"network\.demand"):
        _ = fit(OBSERVED, fixed=TASTES).flows


def test_a_term_need_not_be_finite_at_an_expected_flow_of_zero():
    def scaled(term):
        section = {"fixed": TASTES | {"busy": 0.05}, "flow_reference": TASTES}
        return chances(OBSERVED, scale={"busy": term}, **section)

    assert scaled("log(expected_flow)") == approx(scaled("log(expected_flow + 1e-300)"))


def test_an_empty_cell_of_a_trip_matrix_needs_no_route(tmp_path):
    tables = tntp(tmp_path, demand=TRIPS + "Origin 4\n 1 : 0.0;\n")
    found = facts(fit(tables, **TNTP_MODEL))
    assert [found[key] for key in ("loaded_trips", "pairs", "intrazonal_pairs")] == [120, 2, 1]
