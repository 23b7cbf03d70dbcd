"""Small networks, and a dense recursive logit that shares no code with the package."""

import math

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from glam_spark import RouteChoice

UTILITY = {"time": "minutes", "left": "-3.1 < angle < -0.5", "back": "u_turn"}
TASTES = {"time": -1.2, "left": -0.6, "back": -1.5}
REFERENCE = {"time": -1.5, "left": -0.3, "back": -2.0}
SCALE, SCALES = {"wide": "lanes", "slow": "minutes"}, {"wide": -0.3, "slow": 0.15}
MODELS = {
    "RL": ({}, TASTES),
    "NRL": ({"scale": SCALE}, TASTES | SCALES),
    "RL-LS": ({"link_size": REFERENCE}, TASTES | {"link_size": -0.4}),
    "NRL-LS": ({"scale": SCALE, "link_size": REFERENCE}, TASTES | {"link_size": -0.4} | SCALES),
}
NET = """<NUMBER OF ZONES> 2
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 4
<END OF METADATA>

~ init term capacity length time b power speed toll type ;
\t1\t2\t900\t1\t1.0\t0.15\t4\t0\t0\t1\t;
\t2\t4\t900\t1\t1.0\t0.15\t4\t0\t0\t1\t; ~ through a zone
\t1\t3\t900\t1\t1.0\t0.15\t4\t0\t0\t1\t;
\t3\t4\t900\t1\t2.0\t0.15\t4\t0\t0\t1;
"""
NODE = "Node\tX\tY\t;\n1 0 0 ;\n2 1000 0 ;\n3 0 1000 ;\n4 1000 1000 ;\n"
TRIPS = "<TOTAL OD FLOW> 130.0\n<END OF METADATA>\n\nOrigin 1\n 1 : 10.0; 2 : 20.0;\n 4 : 100.0;\n"
TNTP_MODEL = {
    "utility": {"time": "free_flow_time", "left": "angle < -0.5"},
    "fixed": {"time": -1, "left": -0.25},
}
TNTP_SHARE = 1 / (1 + math.exp(-0.75))  # by node 2: a minute less, and a left turn


def tntp(folder, **changed):
    texts = {"links": NET, "nodes": NODE, "demand": TRIPS} | changed
    for name, text in texts.items():
        (folder / f"{name}.tntp").write_bytes(text.encode() if isinstance(text, str) else text)
    return {name: folder / f"{name}.tntp" for name in texts}


def fit(tables, seed=0, **section):
    study = {"seed": seed, "route_choice": {"utility": UTILITY} | section}
    return RouteChoice(study).fit(**tables)


def facts(result):
    return result.summary()["route_choice"]


def town():
    """GMNS tables of a crooked grid of 3 by 3 nodes. Links 12 to 23 reverse links 0 to 11."""
    rng, n = np.random.default_rng(1), np.arange(9)
    x, y = 500 * np.array([n % 3, n // 3]) + rng.integers(-60, 60, (2, 9))
    ends = [(i, i + 1) for i in n if i % 3 < 2] + [(i, i + 3) for i in n[:6]]
    links = pd.DataFrame(ends + [e[::-1] for e in ends], columns=["from_node_id", "to_node_id"])
    links["link_id"] = [f"L{k}" for k in range(24)]
    links["minutes"] = np.tile(rng.uniform(0.8, 2, 12), 2)
    links["lanes"] = np.tile(rng.integers(0, 3, 12), 2)
    return {"links": links, "nodes": pd.DataFrame({"node_id": n, "x_coord": x, "y_coord": y})}


def turn_tables(closed=()):
    """The same town, with its turns worked out one by one. No trip passes a `closed` node."""
    links, nodes = town().values()
    x, y = nodes.x_coord, nodes.y_coord
    ends = {k.link_id: (k.from_node_id, k.to_node_id) for k in links.itertuples()}
    bearing = {k: math.atan2(x[b] - x[a], y[b] - y[a]) for k, (a, b) in ends.items()}
    turns = [
        (k, m, math.pi if d == a else math.remainder(bearing[m] - bearing[k], math.tau), d == a)
        for k, (a, b) in ends.items()
        for m, (c, d) in ends.items()
        if b == c and b not in closed
    ]
    return {
        "links": links[["link_id", "minutes", "lanes"]].rename(columns={"link_id": "link"}),
        "turns": pd.DataFrame(turns, columns=["from_link", "to_link", "angle", "u_turn"]),
        "destinations": pd.DataFrame({"destination": links.to_node_id, "link": links.link_id}),
    }


TABLES = turn_tables()
PAIRS = [(0, 8, 10.0), (6, 8, 25.0), (17, 0, 5.0), (23, 0, 40.0), (4, 2, 7.5), (1, 6, 12.0)]
DEMAND = pd.DataFrame(
    [(f"L{k}", d, n) for k, d, n in PAIRS], columns=["origin", "destination", "trips"]
)


class Dense:
    """The town's value function for one pair, by value iteration. The last choice is to stop."""

    def __init__(self, p, origin, destination):
        links, turns, stops = TABLES.values()
        k, a = (turns[end].str[1:].astype(int).to_numpy() for end in ("from_link", "to_link"))
        minutes, lanes = links.minutes.to_numpy(), links.lanes.to_numpy()
        self.terms, utility = np.zeros((3, 24, 25)), np.full((24, 25), -np.inf)
        self.terms[:, k, a] = minutes[a], turns.angle.between(-3.1, -0.5), turns.u_turn
        utility[k, a] = np.array([p[name] for name in UTILITY]) @ self.terms[:, k, a]
        utility[stops.destination == destination, 24] = 0
        if "link_size" in p:
            utility[:, :24] += p["link_size"] * Dense(REFERENCE, origin, destination).flows
        scale = np.exp(p.get("wide", 0) * lanes + p.get("slow", 0) * minutes)
        value = np.zeros(25)
        for _ in range(2000):
            before = value
            value = np.r_[scale * np.logaddexp.reduce((utility + value) / scale[:, None], 1), 0]
            if np.abs(value - before).max() < 1e-14:
                break
        else:
            raise ValueError(f"no value function at {p}")  # a walk might never end
        worth = (utility + value) / scale[:, None]
        self.chance = np.exp(worth - logsumexp(worth, axis=1, keepdims=True))
        self.origin, self.logsum = origin, value[origin]
        self.flows = np.linalg.solve(np.eye(24) - self.chance[:, :24].T, np.eye(24)[origin])
        self.expected = (self.terms * self.chance).sum(axis=2) @ self.flows

    def log_chance(self, links):
        path = [int(link[1:]) for link in links]
        return np.log(self.chance[path, [*path[1:], 24]]).sum()

    def walk(self, rng):
        path, edges = [self.origin], self.chance.cumsum(axis=1)
        while path[-1] != 24:
            path.append(int(np.searchsorted(edges[path[-1]], rng.random())))
        return [f"L{k}" for k in path[:-1]]


def path_frame(walks):
    """From (destination, links) for each trip."""
    rows = [
        (f"t{n:05}", step, link, destination)
        for n, (destination, links) in enumerate(walks)
        for step, link in enumerate(links, 1)
    ]
    return pd.DataFrame(rows, columns=["trip", "step", "link", "destination"])


def observe(p, each):
    rng, models = np.random.default_rng(2), [(d, Dense(p, k, d)) for k, d, _ in PAIRS]
    return path_frame((d, model.walk(rng)) for d, model in models for _ in range(each))


def log_chances(p, paths):
    models = {(f"L{k}", d): Dense(p, k, d) for k, d, _ in PAIRS}
    trips = paths.groupby(["trip", "destination"]).link.agg(list)
    return np.array([models[path[0], d].log_chance(path) for (_, d), path in trips.items()])


def mode_study(**section):
    """Trips by car or on foot, where only the route skims have the car's `logsum`."""
    return {
        "data": {"layout": "trips", "alternative": "mode"},
        "utilities": {"car": {"access": "logsum", "time": "expected_time"}, "walk": {"asc": 1}},
        "aggregate": {
            "by": ["origin", "destination"],
            "fill": {"skims": {"keys": ["origin", "destination"]}},
        },
    } | section
