"""The Data tab in headless Chromium."""

import re
from pathlib import Path

import pytest
from explorer import growing
from explorer.serving import MARKUP

from episteer.explorer.tasks import MOST_TABLE_BYTES

pytestmark = pytest.mark.slow


def test_from_an_uploaded_file_to_a_downloaded_report_by_keyboard_alone(explorer, tmp_path):
    page, key_to, table = explorer.page, explorer.key_to, tmp_path / "this week.csv"
    table.write_text(growing.TABLE, encoding="utf-8")
    explorer.upload("growth.epi", growing.MODEL.encode())
    explorer.tab("Numbers")
    key_to("Numbers", "<ArrowRight>", "<ArrowRight>")
    with page.expect_file_chooser() as chooser:
        key_to("Choose a table", "<Enter>")
    chooser.value.set_files(table)

    # Each refusal names the control that mends it.
    explorer.wait_for("#table-result [role=alert]", "“Dates”")
    key_to("Dates", "dmy")
    explorer.wait_for("#table-result [role=alert]", "“Filters” Region=Nord")
    key_to("Add a filter", "<Enter>", "Region", "<Tab>", "<End>")
    explorer.wait_for("#table-summary", "8 times from 2025-03-02 to 2025-03-09")
    assert f"2025-03-02\t{growing.LEVELS[0]}\n" in explorer.text("#table-result")
    key_to("Measure of match 1", "X")
    key_to("Noise of match 1", "logn")

    key_to("Fit", "<Enter>")
    explorer.wait_for("#fit-result", "growth rate")
    shown = re.search(r"r\t(\S+)\t(\S+) to (\S+)", explorer.text("#fit-result")).groups()
    known = [growing.rate_at(quantile) for quantile in (0.5, 0.025, 0.975)]
    assert list(map(float, shown)) == pytest.approx(known, rel=1e-3)
    key_to("Put the estimates", "<Enter>")
    assert float(explorer.field("r, as a number").input_value()) == pytest.approx(known[0], 1e-5)
    assert page.get_attribute("#fit-link", "data-state") == "done"

    key_to("Track record", "<ArrowDown>")
    key_to("Risk, in percent", "20")
    key_to("Size of the form", "1")
    key_to("More about the plan", "<Enter>", "<Tab>", "<Space>")
    # The report makes the forecast and the plan that it lacks, and shows them.
    with page.expect_download() as download:
        key_to("Download the report", "<Enter>")
    assert page.locator("#forecast-result svg:visible, #advise-result svg:visible").count() == 2
    assert "reports\tscore" in explorer.text("#forecast-result")
    [level] = re.findall(r"9 March 2025\t(0\.\d+)", explorer.text("#advise-result"))
    # It is safe for four rates in five, and not for many more.
    low, high = (growing.level_for(growing.rate_at(quantile)) for quantile in (0.75, 0.87))
    assert low < float(level) < high
    report = Path(download.value.path()).read_text("utf-8")
    assert download.value.suggested_filename == "growth-report.html"
    assert level in report
    assert shown[0] in report
    assert "<script" not in report

    key_to("Risk, in percent", "10", back=True)
    states = "all => all.map((link) => link.dataset.state)"
    links = page.locator("#data nav [data-state]")
    assert links.evaluate_all(states) == ["done", "done", "out of date", "out of date"]
    explorer.edit("X = 100", "X = 90")
    explorer.tab("Data")
    assert links.evaluate_all(states) == ["out of date"] * 4

    laptop = page.viewport_size
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("data.scrollWidth - data.clientWidth") == 0
    page.set_viewport_size(laptop)


def test_a_fit_is_cancelled_by_keyboard_and_a_refusal_loses_nothing(explorer):
    spinning = "state x = 1\nstate y = 0\nderiv x = 1e5*r*y\nderiv y = -1e5*r*x\nuntil 0.01\n"
    explorer.upload("slow.epi", f"param r = 1 in [0.5, 2]\n{spinning}".encode())
    explorer.give_table("slow.csv", "day,x\n100,0.5\n200,0.1\n300,0.3\n")
    explorer.page.focus("#fit-form .primary")
    explorer.key_to("Fit", "<Enter>")
    explorer.page.wait_for_selector("#fit-job progress")
    explorer.key_to("Cancel", "<Enter>")
    explorer.page.wait_for_selector("#fit-job progress", state="detached")
    assert explorer.page.evaluate("document.activeElement.textContent") == "Fit"
    assert explorer.text("#fit-result") == explorer.text("#fit-problem") == ""

    explorer.field("Measure of match 1").select_option(label="a formula…")
    explorer.field("Formula of match 1").fill("2*z")
    explorer.press("Fit")
    explorer.wait_for("#fit-problem", "Unknown name 'z'")
    assert explorer.field("Formula of match 1").input_value() == "2*z"


def test_a_tables_texts_stay_text_and_its_corrections_serve_next_week(explorer, tmp_path):
    explorer.open("sir")
    rows = f"day\t{MARKUP}\tplace\n1\t10\t{MARKUP}\n2\t30\t{MARKUP}\n"
    explorer.give_table("<i>one.tsv", rows)
    explorer.field(MARKUP).first.check()
    explorer.wait_for("#table-summary", "differenced")
    explorer.give_table("<i>two.tsv", f"{rows}3\t70\tx\n")
    explorer.wait_for("#table-result", "3 times")
    assert "\n2\t20\n3\t40\n" in explorer.text("#table-result")
    assert explorer.page.locator("img[src=x], a[*|href=x], body script, i").count() == 0

    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MOST_TABLE_BYTES + 1)
    explorer.page.set_input_files("#table-file", tmp_path / "large.csv")
    explorer.wait_for("#table-note", "larger than the explorer’s limit of 20 MB")
    assert explorer.text("#table-name") == "<i>two.tsv"

    explorer.give_table("other.csv", "day,ill\n" + "".join(f"{x},{x * x}\n" for x in range(6)))
    assert explorer.text("#table-result .command code") == "episteer data other.csv"
    explorer.field("Measure of match 1").select_option("new(R)")
    explorer.press("“Running totals”")
    explorer.page.keyboard.press("Space")
    explorer.page.wait_for_selector("#matching .caution", state="detached")
    assert "\n1\t1\n2\t3\n3\t5\n" in explorer.text("#table-result")
