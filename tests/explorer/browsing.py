"""The explorer's page, as a user works it."""

import re
from pathlib import Path

PATIENCE_MS = 90_000
MOST_TABS = 40
_FOCUSED = """() => {
    const control = document.activeElement;
    return control.ariaLabel ?? (control.labels?.[0] ?? control).textContent.trim();
}"""


class Explorer:
    """`faults` has script errors, breaches of the page's policy, and requests to other places."""

    def __init__(self, page, address):
        self.page, self.faults = page, []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: self.faults.append(error.stack))
        page.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        page.on("request", lambda r: address in r.url or self.faults.append(r.url))
        page.goto(address)
        self.settle()

    def settle(self):
        self.page.wait_for_selector("body[aria-busy=false]")

    def open(self, name, kind="example"):
        """A model as it is when first opened."""
        self._reopen(lambda: self.page.select_option("#picker", f"{kind}/{name}"))
        if self.page.is_enabled("#revert"):
            self.tab("Model text")
            self.press("Undo all edits")
        self.tab("Numbers")
        if self.page.is_enabled("#reset"):
            self.press("Reset all numbers")

    def upload(self, name, content):
        file = {"name": name, "mimeType": "application/octet-stream", "buffer": content}
        self._reopen(lambda: self.page.set_input_files("#file", file))

    def _reopen(self, act):
        with self.page.expect_response("**/api/describe"):
            act()
        self.settle()

    def tab(self, name):
        self.page.get_by_role("tab", name=name).click()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def type(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Tab")
        self.settle()

    def edit(self, old, new):
        self.tab("Model text")
        text = self.page.input_value("#source")
        assert old in text
        self.page.fill("#source", text.replace(old, new))
        self.settle()

    def key_to(self, name, *keys, back=False):
        """Tab to the control of this name, and type. A key in angle brackets is pressed."""
        for _ in range(MOST_TABS):
            if self.page.evaluate(_FOCUSED).startswith(name):
                break
            self.page.keyboard.press("Shift+Tab" if back else "Tab")
        else:
            raise AssertionError(f"Tab does not reach {name}")
        for key in keys:
            if key.startswith("<"):
                self.page.keyboard.press(key[1:-1])
            else:
                self.page.keyboard.type(key)

    def give_table(self, name, content):
        file = {"name": name, "mimeType": "text/csv", "buffer": content.encode()}
        self.page.set_input_files("#file", file)
        self.wait_for("#table-result[aria-busy=false] .command", "episteer data")

    def drag(self, handle, across=0.0, up=0.0):
        """By these shares of the schedule's width and height."""
        self.field(handle).hover()
        box, area = self.field(handle).bounding_box(), self.page.locator("#handles").bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        self.page.mouse.down()
        self.page.mouse.move(x + across * area["width"], y - up * area["height"], steps=2)
        self.page.mouse.up()
        self.settle()

    def download(self, what):
        self.page.click("#downloads summary")
        with self.page.expect_download() as waiting:
            self.page.locator("#downloads button:visible", has_text=re.compile(f"^{what}")).click()
        return waiting.value.suggested_filename, Path(waiting.value.path()).read_bytes()

    def text(self, selector):
        return self.page.locator(selector).first.inner_text()

    def wait_for(self, selector, text):
        self.page.locator(selector, has_text=text).first.wait_for()

    def values(self, name, count=4):
        """The start, end, peak and peak time in the table."""
        row = self.page.locator("#values tr", has=self.page.get_by_text(name, exact=True))
        cells = row.locator("td").all_inner_texts()[:count]
        return [float(cell.replace(",", "")) for cell in cells]

    def drawn_peaks(self, name):
        """The top of each line of this name in the first chart, pinned runs first."""
        return self.page.evaluate(
            """async (name) => {
                // A new chart is made in one frame, found to be in view in the next, then drawn.
                for (const frame of [1, 2, 3]) await new Promise(requestAnimationFrame);
                const lines = document.querySelector("#main-charts .plot").data;
                return lines.filter((line) => line.name === name).map(({ y }) => Math.max(...y));
            }""",
            name,
        )
