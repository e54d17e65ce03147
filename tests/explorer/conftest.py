import shutil

import pytest
from explorer.browsing import Explorer
from explorer.serving import serving

DECAY = """title Decay
until 10
param rate = 0.5 in [0, 1]
state X = 100
flow X -> = rate*X
"""


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """It serves `home/served`, beside which lie files that it must not read."""
    home = tmp_path_factory.mktemp("home")
    folder = home / "served"
    folder.mkdir()
    (home / "secret.csv").write_text("age,people\nyoung,424242\n")
    (home / "secret.epi").write_text("state X = 424242\n")
    (folder / "people.csv").write_text("age,people\nyoung,17\n")
    (folder / "decay.epi").write_text(DECAY)
    (folder / "random.py").write_text("raise SystemExit('a file of the user was imported')\n")
    for name in ("secret.csv", "secret.epi"):
        (folder / f"link-{name}").symlink_to(home / name)
    with serving(folder) as started:
        yield started


@pytest.fixture(scope="module")
def browser():
    """Not for the session: while one Playwright is open, no other test can start its own."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def tab(browser, server):
    """One page for a file's tests, as loading plotly.js is the slowest part of each."""
    return Explorer(browser.new_page(viewport={"width": 1366, "height": 768}), server.address)


@pytest.fixture
def explorer(tab):
    yield tab
    faults, tab.faults[:] = list(tab.faults), []
    assert not faults
