"""Write the table of ten-day market moves that stands in for a scenario generator's."""

import argparse
import csv
from pathlib import Path

import numpy as np
from scipy import stats

ROWS = 50_000
# The standard deviation of each move over ten days.
DEVIATIONS = {
    "bank": 0.055,
    "energy": 0.065,
    "tech": 0.08,
    "bank_vol": 0.12,
    "energy_vol": 0.12,
    "tech_vol": 0.12,
    "rate": 0.0015,
}
# Each move's correlation with the market as a whole. Volatilities rise as prices fall.
LOADINGS = np.array([0.8, 0.65, 0.75, -0.7, -0.6, -0.7, 0.3])
# Student's t gives fat tails, and extremes that come together.
DEGREES_OF_FREEDOM = 5


def moves(rows: int = ROWS) -> np.ndarray:
    """One row for each scenario, and a column for each of `DEVIATIONS`."""
    correlation = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    law = stats.multivariate_t(shape=correlation, df=DEGREES_OF_FREEDOM)
    draws = law.rvs(rows, np.random.default_rng(0)) / stats.t.std(DEGREES_OF_FREEDOM)
    return (draws * list(DEVIATIONS.values())).round(6)


def write_scenarios(path: Path, rows: int = ROWS) -> None:
    with path.open("w", newline="") as stream:
        table = csv.writer(stream)
        table.writerow(["scenario", *DEVIATIONS])
        for number, row in enumerate(moves(rows).tolist(), start=1):
            table.writerow([f"{number:05}", *row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS)
    write_scenarios(Path(__file__).with_name("scenarios.csv"), parser.parse_args().rows)
