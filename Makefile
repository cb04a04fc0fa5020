PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
ON_NEWEST := families checkpoints distributed deaths gpu_readiness nccl_hangs rank_faults

.PHONY: demo demo-trained test test-slow test-trained test-oldest test-newest test-monitoring test-gpu lint test-engines benchmark

demo: $(INSTALLED)
	$(BIN)/python examples/serve.py

demo-trained: $(INSTALLED)
	$(BIN)/python -m examples.serve_trained $(MODEL)

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not trained"

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest -q -m slow --timeout 1800

test-trained: $(INSTALLED)
	$(BIN)/python -m pytest -q -m trained --timeout 1800

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet -e . torch==2.6.0 transformers==5.0.0 \
		accelerate pytest pytest-timeout
	.venv-oldest/bin/python -m pytest -q tests/runtime/test_families.py \
		tests/runtime/test_checkpoints.py tests/runtime/test_distributed.py \
		tests/runtime/test_deaths.py -k "not taking_over"

# The latest that pip offers, or one such as TORCH=torch==2.14.1.
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade -e . $(or $(TORCH),torch) transformers \
		accelerate prometheus-client psutil pytest pytest-timeout pytest-xdist
	.venv-newest/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow" \
		$(addprefix tests/runtime/test_,$(addsuffix .py,$(ON_NEWEST)))

test-monitoring: $(INSTALLED)
	command -v prometheus promtool
	$(BIN)/python -m pytest -q tests/runtime/test_monitoring.py

test-gpu: $(INSTALLED)
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('PyTorch sees no GPU')"
	$(BIN)/python -m pytest -v -rs tests/runtime/test_cuda.py
	$(BIN)/python -m benchmarks.decode_time
	$(BIN)/torchrun --nproc-per-node gpu $(TORCHRUN) -m benchmarks.links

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
