"""From a slider's move to new numbers and lines in a live report, in Chromium."""

import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from _timing import figure, print_machine, print_table
from playwright.sync_api import sync_playwright

import episteer as es

MOVES = 200
TARGET_MS = 16
# Each move solves the run and its aftermath, judges the limits, and lays the page out again.
SLIDE = """async (slider, moves) => {
    const [low, high, took] = [Number(slider.min), Number(slider.max), []];
    for (let move = 0; move < moves; move++) {
        await new Promise(requestAnimationFrame);
        const began = performance.now();
        slider.value = low + ((high - low) * move) / moves;
        slider.dispatchEvent(new Event("input"));
        while (slider.getRootNode().host.ariaBusy) await new Promise(requestAnimationFrame);
        slider.getBoundingClientRect();
        took.push(performance.now() - began);
    }
    return took;
}"""


def busy(session):
    """Seconds of processor time in the page's thread, with its painting."""
    metrics = session.send("Performance.getMetrics")["metrics"]
    return next(each["value"] for each in metrics if each["name"] == "TaskDuration")


def measure(page, name, folder):
    file = Path(folder) / f"{name}.html"
    model = es.load(name)
    es.report(model, live=True).save(file)
    page.goto(file.as_uri())
    page.wait_for_selector("#board")
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})
    before = busy(session)
    took = page.get_by_label(model.params[0], exact=True).evaluate(SLIDE, MOVES)
    each = 1000 * (busy(session) - before) / MOVES
    numbers = file.stat().st_size / 1e3, min(took), statistics.median(took), each
    return name, *map(figure, numbers)


def main():
    print_machine()
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    with sync_playwright() as driver, tempfile.TemporaryDirectory() as folder:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        rows = [measure(page, name, folder) for name in sys.argv[1:] or ["covid-masks"]]
    header = ["model", "page (kB)", "least (ms)", "median (ms)", "mean processor time (ms)"]
    print_table(f"From move to new numbers (target: {TARGET_MS} ms)", header, rows)


if __name__ == "__main__":
    main()
