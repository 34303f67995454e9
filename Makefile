PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
FIGURES = toy time_quality testing_power type_one_error change_detection generative \
	rank_reduction running_time convergence

.PHONY: demo test test-all lint figures benchmarks

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments.demo --output_dir=out/demo
	cd out/demo && $(abspath $(BIN))/kms-jax test before.csv after.csv --plot plot.png --html report.html

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(FLAGS)

test-all: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile $(FLAGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.benchmarks
	for name in tables published; do $(BIN)/python -m experiments.benchmarks.$$name $(FLAGS) || exit; done

figures: $(VENV)/.experiments
	for name in $(FIGURES); do $(BIN)/python -m experiments.$$name $(FLAGS) || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
