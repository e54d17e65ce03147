"""Time and memory to take one series from a long file, by the size of the file."""

import datetime
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from _timing import figure, print_machine, print_table

SIZES = (12.5, 25, 50, 100)
REGIONS, AGES = 400, ("0-4", "5-14", "15-34", "35-59", "60-79", "80+")
READ = """
import resource, sys, time
from episteer.tables.series import read_data
began = time.process_time()
data = read_data(sys.argv[1], where={"region": "Region 7", "age": "5-14"})
unit = 1e6 if sys.platform == "darwin" else 1e3
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
print(time.process_time() - began, peak, data["cases"].sum())
"""


def write(path, megabytes):
    """Returns the number of rows, and the sum of the series that is read."""
    rng, day, rows, total = np.random.default_rng(0), datetime.date(2020, 1, 1), 0, 0
    with path.open("w") as file:
        file.write("date,region,age,cases,rate\n")
        while file.tell() < megabytes * 1e6:
            cases = rng.integers(5000, size=(REGIONS, len(AGES)))
            rates = rng.uniform(0, 900, cases.shape)
            for (region, age), count in np.ndenumerate(cases):
                file.write(f"{day},Region {region},{AGES[age]},{count},{rates[region, age]:.2f}\n")
            day, rows, total = day + datetime.timedelta(1), rows + cases.size, total + cases[7, 1]
    return rows, total


def main():
    print_machine()
    table = []
    with TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        for size in SIZES:
            rows, total = write(path, size)
            printed = subprocess.check_output([sys.executable, "-c", READ, path])
            seconds, peak, found = map(float, printed.split())
            assert found == total
            table.append((size, f"{rows:,}", *map(figure, (seconds, size / seconds, peak))))
    print_table("Reading a long file", ("MB", "rows", "CPU s", "MB/s", "peak memory, MB"), table)


if __name__ == "__main__":
    main()
