# The commands of CONTRIBUTING.md on GitHub's runners. This file has not run there.
name: tests
on: [push, pull_request]
permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: bash .ci/run
      - run: make requirements

  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest, ubuntu-24.04-arm]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "${{ matrix.python }}" }
      - run: python -m pip install ".[dev]"
      - run: python -m episteer report covid-masks --out demo.html
      # The tests read and write their own files as UTF-8.
      - run: python -m pytest -q -n auto --dist worksteal
        env: { PYTHONUTF8: "1" }
