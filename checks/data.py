"""Read published files as they stand, and compare with the csv module and with known answers.

Usage: python checks/data.py OUTSIDE_FOLDER
"""

import csv
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
from _mixing import POLYMOD, POLYMOD_FINAL_SIZES, by_age
from _verdicts import close, same, tally

import episteer as es

ITALY = "dpc-covid19-ita-andamento-nazionale.csv"
JHU = "time_series_covid19_deaths_global.csv"
INFLUENZA = "rki_IfSG_Influenzafaelle.tsv"


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def number(text):
    return None if text.strip() in ("", "NA") else float(text)


def on(data, column, day):
    plain = data.to_dict()
    return plain["values"][column][plain["time"].index(day)]


def plain_files(folder):
    for name, time, read_time, words in (
        ("boarding-school-1978.csv", "date", str, ()),
        ("eyam-1666.csv", "time", float, ()),
        (ITALY, "data", lambda text: text[:10], ("stato", "note")),
    ):
        rows, data = rows_of(folder / name), es.read_data(folder / name).to_dict()
        columns = [column for column in rows[0] if column not in (time, *words)]
        values = {column: [number(row[column]) for row in rows] for column in columns}
        yield same(f"{name}: times", data["time"], [read_time(row[time]) for row in rows])
        yield same(f"{name}: values", data["values"], values)
    yield same(
        "Italy, 2020-03-21", on(es.read_data(folder / ITALY), "deceduti", "2020-03-21"), 4825
    )


def wide_file(folder):
    rows = rows_of(folder / JHU)
    days = list(rows[0])[4:]
    italy = es.read_data(folder / JHU, where="Country/Region=Italy")
    yield same("JHU, Italy, 2020-03-21", on(italy, "value", "2020-03-21"), 4825)
    world = es.read_data(folder / JHU, by="Country/Region", add_up=True).to_dict()
    dates = [f"{datetime.strptime(day, '%m/%d/%y'):%Y-%m-%d}" for day in days]
    totals = {}
    for row in rows:
        name = f"value[{row['Country/Region']}]"
        totals[name] = np.add(totals.get(name, 0), [float(row[day]) for day in days]).tolist()
    yield same("JHU: times", world["time"], dates)
    yield same(f"JHU: {len(totals)} countries", world["values"], totals)


def long_file(folder):
    rows, path = rows_of(folder / INFLUENZA), folder / INFLUENZA
    whole = es.read_data(path, where=["Region=Deutschland", "Altersgruppe=00+"])
    yield same("influenza, 2020-W53", on(whole, "Fallzahl", "2020-12-28"), 17)
    for age in sorted({row["Altersgruppe"] for row in rows}):
        data = es.read_data(path, where={"Altersgruppe": age}, by="Region").to_dict()
        weeks = [f"{datetime.fromisoformat(day):%G-W%V}" for day in data["time"]]
        found = {
            (name, week): value
            for name, series in data["values"].items()
            for week, value in zip(weeks, series, strict=True)
            if value is not None
        }
        known = {
            (f"{column}[{row['Region']}]", row["Meldewoche"]): number(row[column])
            for row in rows
            for column in ("Region_Id", "Fallzahl", "Inzidenz")
            if row["Altersgruppe"] == age and number(row[column]) is not None
        }
        yield same(f"influenza, ages {age}: {len(known):,} values", found, known)


def contact_matrices(folder):
    models = {}
    for name, contacts, people, labelled in (
        ("POLYMOD", *POLYMOD, 1),
        ("Mistry", "mistry2021_uk_overall_18.csv", "mistry2021_uk_population_18.csv", 0),
    ):
        model = models[name] = by_age(folder, contacts, people)
        run = es.simulate(model, times=[0])
        matrix = np.genfromtxt(folder / contacts, delimiter=",")[labelled:, labelled:]
        sizes = np.genfromtxt(folder / people, delimiter=",")[labelled:, 1]
        yield same(f"{name}: matrix", run["C"][0].tolist(), matrix.tolist())
        yield same(f"{name}: population", run["N"][0].tolist(), sizes.tolist())
        for values, turned in (({"C": matrix}, False), ({"C": matrix.T}, True)):
            found = es.check(model, values=values, contacts="C", population="N").reciprocity
            yield same(f"{name}, transposed {turned}: said so", found.transposed, turned)
    q = 1.5 / es.analyze(models["POLYMOD"]).to_dict()["r0"]
    run = es.simulate(models["POLYMOD"], times=[300], values={"q": q})
    yield close("POLYMOD: final sizes", (run["R"] / run["N"])[0], POLYMOD_FINAL_SIZES, 1e-6)


def main(outside):
    outbreaks = (check(Path(outside, "outbreaks")) for check in (plain_files, wide_file, long_file))
    return tally([*outbreaks, contact_matrices(Path(outside, "contacts"))])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if sys.argv[1:] else __doc__)
