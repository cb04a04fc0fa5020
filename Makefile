PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint test-engines benchmark

demo: $(INSTALLED)
	$(BIN)/python examples/serve.py

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-engines:
	PYTHON=$(PYTHON) tests/engines/install.sh
	tests/engines/run.sh

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks.serving $(if $(TRACE),--trace $(TRACE))

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
