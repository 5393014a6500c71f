# Every target sets up $(VENV) first. To choose the interpreter: make test PYTHON=python3.12
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# An editable install leaves our own source without bytecode, which slows every start.
BYTECODE := $(BIN)/python -m compileall -q api common dsl compiler inference sensors

.PHONY: demo setup test lint types test-pymc studies calibration error-bars benchmarks interpreter

demo: $(VENV)/.installed
	$(BIN)/driftline compare examples/nile/nile.ssm examples/nile/nile.csv --seed 1

setup: $(VENV)/.installed-dev

test: lint types
	$(PYTEST)

test-pymc: $(VENV)/.installed-dev
	$(PYTEST) -m 'pymc and not study'

studies: $(VENV)/.installed-dev
	$(PYTEST) -m study --ignore tests/studies/test_calibration.py --ignore tests/studies/test_error_bars.py

calibration: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -s -m study tests/studies/test_calibration.py

error-bars: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -s -m study tests/studies/test_error_bars.py

benchmarks: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the folders under the names that they are imported by.
types: $(VENV)/.installed-dev
	rm -rf build/types && mkdir -p build/types
	cp -Rp api build/types/driftline
	cp -Rp common dsl compiler inference sensors build/types/driftline/
	$(BIN)/mypy build/types/driftline

$(VENV)/.installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	@$(BYTECODE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[dev]'
	@$(BYTECODE)
	@touch $@ $(VENV)/.installed

# An environment is rebuilt only when PYTHON names another version than the one it has.
VERSION := -c 'import sys; print(sys.version_info[:2])'
$(VENV)/pyvenv.cfg: interpreter
	@if [ -x $(BIN)/python ] && { [ -z "$(PYTHON)" ] || \
	    [ "$$($(BIN)/python $(VERSION))" = "$$("$(PYTHON)" $(VERSION))" ]; }; then exit 0; fi; \
	python=$$(PYTHON="$(PYTHON)" sh .ci/find-python) || exit 1; \
	echo "Setting up $(VENV) with $$python"; \
	"$$python" -m venv $$([ -f $@ ] && echo --clear) $(VENV)
