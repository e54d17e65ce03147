"""The example cases-and-deaths against the European Forecast Hub's teams, on weekly deaths.

    python benchmarks/forecasts.py FOLDER [SEED]

FOLDER has weekly-2021.csv and hub-deaths-2021.csv, from the R package scoringutils. Each forecast
is made from the rows up to its week alone. The teams saw the data before it was revised, so the
comparison favours Episteer.
"""

import csv
import sys
import time
from collections import defaultdict
from datetime import date, timedelta
from pathlib import Path

import numpy as np

import episteer as es
from episteer.fitting.forecasting.scoring import LEVELS, covers, weighted_interval_score

MOST_SCORE, COVERAGE = 60, (0.88, 0.99)


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def main(folder, seed=0):
    weekly, teams = rows_of(folder / "weekly-2021.csv"), defaultdict(lambda: defaultdict(dict))
    deaths = {(row["location"], row["week_ending"]): float(row["deaths"]) for row in weekly}
    for row in rows_of(folder / "hub-deaths-2021.csv"):
        key = row["location"], row["target_end_date"], int(row["horizon"])
        if key[:2] in deaths:
            teams[row["model"]][key][float(row["quantile_level"])] = float(row["predicted"])
    wanted, model = sorted(set().union(*teams.values())), es.load("cases-and-deaths")
    made, seconds = {}, []
    for place, end, horizon in wanted:
        origin = str(date.fromisoformat(end) - timedelta(weeks=horizon))
        if (place, origin) not in made:
            known = [x for x in weekly if x["location"] == place and x["week_ending"] <= origin]
            table = {name: [x[name] for x in known] for name in ("week_ending", "cases", "deaths")}
            began = time.process_time()
            made[place, origin] = found = es.forecast(model, table, ahead=3, seed=seed, threads=1)
            seconds.append(time.process_time() - began)
            medians = found["deaths"].quantiles[0.5]
            print(place, origin, medians, f"{seconds[-1]:.1f} s", *found.warnings, flush=True)
        quantiles = made[place, origin]["deaths"].quantiles
        teams["Episteer"][place, end, horizon] = {x: quantiles[x][horizon - 1] for x in LEVELS}

    print(f"\n{'':24}forecasts   score   in 50%   in 95%")
    for name, forecasts in teams.items():
        table = np.array([[each[level] for level in LEVELS] for each in forecasts.values()]).T
        observed = np.array([deaths[key[:2]] for key in forecasts])
        score = weighted_interval_score(table, observed).mean()
        half, most = (covers(table, observed, share).mean() for share in (0.5, 0.95))
        print(f"{name:24}{len(observed):9}{score:8.1f}{half:9.1%}{most:9.1%}")
    print(f"A forecast took {np.median(seconds):.1f} s of CPU, and at most {max(seconds):.1f} s.")
    return 0 if score <= MOST_SCORE and COVERAGE[0] <= most <= COVERAGE[1] else 1


if __name__ == "__main__":
    sys.exit(
        main(Path(sys.argv[1]), *map(int, sys.argv[2:])) if len(sys.argv) in (2, 3) else __doc__
    )
