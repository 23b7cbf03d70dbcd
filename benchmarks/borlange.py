"""Estimate the four models of Mai, Fosgerau and Frejinger's Table 5; print them beside theirs."""

import pandas as pd
import yaml

from benchmarks.common import STUDIES
from benchmarks.routes import SCALE
from glam_spark import RouteChoice

SIZE = {"link_size": {"time": -2.5, "left_turn": -1, "link": -0.4, "u_turn": -20}}
MODELS = {"RL": {}, "NRL": {"scale": SCALE}, "RL-LS": SIZE, "NRL-LS": SIZE | {"scale": SCALE}}
PRINTED = {
    "time": "-2.494 (0.098); -1.854 (0.132); -3.060 (0.103); -2.139 (0.145)",
    "left_turn": "-0.933 (0.030); -0.679 (0.043); -1.057 (0.029); -0.748 (0.047)",
    "link": "-0.411 (0.013); -0.258 (0.016); -0.353 (0.011); -0.224 (0.015)",
    "u_turn": "-4.459 (0.114); -3.340 (0.200); -4.531 (0.126); -3.301 (0.207)",
    "link_size": "; ; -0.227 (0.013); -0.155 (0.013)",
    "scale_time": "; 0.515 (0.255); ; 0.341 (0.288)",
    "scale_flow": "; -0.674 (0.093); ; -0.581 (0.090)",
    "scale_outgoing": "; -0.086 (0.015); ; -0.092 (0.016)",
    "log-likelihood": "-6303.9; -6187.9; -6045.6; -5952.0",
}


def cells(summary: dict) -> dict[str, str]:
    """Format a fit's estimates, robust errors and log-likelihood as the paper's table does."""
    assert summary["converged"]
    errors = summary["robust_errors"]
    found = {
        name: f"{value:.3f} ({errors[name]:.3f})" for name, value in summary["parameters"].items()
    }
    return found | {"log-likelihood": f"{summary['log_likelihood']:.2f}"}


if __name__ == "__main__":
    study = yaml.safe_load((STUDIES / "borlange.yaml").read_text("utf-8"))
    tables = {name: pd.read_csv(STUDIES / path) for name, path in study["network"].items()}
    fits = [
        cells(
            RouteChoice({"route_choice": study["route_choice"] | more})
            .fit(**tables)
            .summary()["route_choice"]
        )
        for more in MODELS.values()
    ]
    print("| | " + " | ".join(MODELS) + " |\n" + "|---" * 5 + "|")
    for name, printed in PRINTED.items():
        pairs = zip(fits, printed.split("; "), strict=True)
        row = (f"{fit[name]}<br>{theirs}" if theirs else "" for fit, theirs in pairs)
        print(f"| {name} | {' | '.join(row).replace('-', '−')} |")
