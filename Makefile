# Every target but test-gpu makes the environment that it needs. Another interpreter gets its own:
#     make test PYTHON=python3.12
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
BIN := $(VENV)/bin
DATA ?= $(or $(JBEAMS_TEST_DATA),$(wildcard ../shared/data),.test-data)
unexport PYTHONDONTWRITEBYTECODE  # or each process of the tests compiles jbeams again

.PHONY: demo test test-integration test-slow test-gpu test-docs test-install lint format calibrate reproduce \
	bench bench-latent bench-union21 bench-cache bench-scale bench-reading bench-injections \
	bench-mixture bench-probes bench-regression bench-redshifts bench-mocks calibrate-goodness \
	test-data fuzz site

demo: $(VENV)/.installed
	$(BIN)/jbeams demo

test: $(VENV)/.installed-dev
	JBEAMS_TEST_DATA=$(DATA) $(BIN)/pytest -n auto --dist loadfile

test-integration test-slow test-docs test-install: export JBEAMS_TEST_OPTIMISATION = 1

test-data: $(VENV)/.installed-dev
	$(BIN)/python -m tests.public $(DATA)

# These run each program too little to repay any optimising.
MOSTLY_COMPILING = tests/pairs tests/laws tests/models/test_parts.py tests/study/test_features.py
test-integration: MOSTLY_COMPILING += $(addprefix tests/study/test_,compiled.py against_host.py)
LONGER = JBEAMS_TEST_DATA=$(DATA) $(BIN)/pytest -n auto --dist worksteal $(CHOSEN)
test-integration: CHOSEN = -m "integration and not slow"
test-slow: CHOSEN = -m slow --ignore tests/test_docs.py --ignore tests/test_install.py

test-integration test-slow: $(VENV)/.installed-dev
	JBEAMS_TEST_OPTIMISATION=0 $(LONGER) $(MOSTLY_COMPILING)
	$(LONGER) $(addprefix --ignore ,$(MOSTLY_COMPILING))

# It runs in the interpreter's own environment, which has the JAX for that machine's GPU.
test-gpu:
	$(PYTHON) -m tests.gpu $(DATA)

test-docs test-install: test-%: $(VENV)/.installed-dev
	JBEAMS_TEST_DATA=$(DATA) $(BIN)/pytest -m slow tests/test_$*.py

site: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

fuzz: $(VENV)/.installed-dev
	$(BIN)/python -m tests.tables.fuzzing $(or $(ARGS),600)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

calibrate: $(VENV)/.installed
	$(BIN)/python benchmarks/calibration.py $(ARGS)

calibrate-goodness: $(VENV)/.installed
	$(BIN)/python benchmarks/goodness.py $(ARGS)

reproduce: $(VENV)/.installed
	mkdir -p reproduced
	cd reproduced && for paper in beams hinton tutorial unity; do \
		../$(BIN)/python ../examples/papers/$$paper.py $(abspath $(DATA))/union21/union21.csv \
			> $$paper.txt && cat $$paper.txt || exit 1; \
	done

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/speed.py $(DATA) $(ARGS)

bench-latent: $(VENV)/.installed
	$(BIN)/python benchmarks/union3.py $(DATA)/union3

bench-union21: $(VENV)/.installed
	$(BIN)/python benchmarks/union21.py $(DATA)/union21/union21.csv

bench-probes: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[bench-cobaya]"
	$(BIN)/python benchmarks/probes.py $(DATA) $(ARGS)

bench-regression: $(VENV)/.installed
	$(BIN)/python benchmarks/regression.py $(DATA)

bench-mocks: $(VENV)/.installed
	$(BIN)/python benchmarks/mocks.py $(DATA) $(ARGS)

bench-cache: $(VENV)/.installed
	$(BIN)/python benchmarks/compile_cache.py

bench-scale bench-reading bench-injections bench-mixture bench-redshifts: bench-%: $(VENV)/.installed
	$(BIN)/python benchmarks/$*.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $(VENV)/.installed $@
