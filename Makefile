# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
MODEL ?= covid-masks
BIN := .venv/bin
BENCH := .venv-bench/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/python -m compileall -q src && $(BIN)/python -m pytest -q -n auto --dist worksteal
CHECKS := $(filter-out checks/platforms.py checks/requirements.py,$(wildcard checks/[a-z]*.py))
# These two take files that the repository does not hold, and are run by name.
BENCHMARKS := $(filter-out benchmarks/forecasts.py benchmarks/optima.py,$(wildcard benchmarks/[a-z]*.py))

.PHONY: demo test slow lint docs checks platforms requirements bench clean

demo: .venv/.core
	$(BIN)/episteer report "$(MODEL)" --out demo.html

test: .venv/.dev
	$(PYTEST) -m "not slow"

slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . site

checks: .venv/.dev
	set -e; for script in $(CHECKS); do $(BIN)/python $$script "$(OUTSIDE)"; done

platforms requirements: .venv/.dev
	$(BIN)/python checks/$@.py

bench: .venv-bench/.peers
	$(BENCH)/python -m compileall -q src
	set -e; for script in $(BENCHMARKS); do $(BENCH)/python $$script; done

clean:
	rm -rf .venv .venv-bench .platforms demo.html site

.venv/.core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@

.venv/.docs: .venv/.core docs/requirements.txt
	$(BIN)/python $(INSTALL) --requirement docs/requirements.txt
	touch $@

.venv-bench/.peers: pyproject.toml constraints.txt benchmarks/requirements.txt
	test -x $(BENCH)/python || $(PYTHON) -m venv .venv-bench
	$(BENCH)/python $(INSTALL) --editable ".[all]" --requirement benchmarks/requirements.txt
	touch $@
