# Every target sets up $(VENV) first. To choose the interpreter: make test PYTHON=python3.12
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# An editable install leaves our own source without bytecode, which slows every start.
BYTECODE := $(BIN)/python -m compileall -q api common dsl compiler inference sensors

.PHONY: demo setup test lint types docs cookbook test-pymc studies calibration error-bars benchmarks fuzz interpreter
.PHONY: test-lowest test-windows test-arm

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

# uv can choose the lowest versions, and another machine's wheels. A build would keep stale files.
UV := build/uv/bin/uv
UV_INSTALL := rm -rf build/lib && $(UV) pip install --quiet --reinstall-package driftline \
    --only-binary :all: --no-binary driftline

test-lowest: $(UV)
	$(UV) venv --quiet --clear --python "$$(sh .ci/find-python 3.11)" build/lowest
	$(UV_INSTALL) --python build/lowest --resolution lowest-direct '.[cluster]'
	$(UV) pip install --quiet --python build/lowest hypothesis ipython pytest statsmodels xlwt
	build/lowest/bin/python -m pytest -q @tests/platforms/quick.txt

# Needs micromamba and wine64.
test-windows: $(VENV)/.installed $(UV) build/win-64
	$(UV_INSTALL) --python $(BIN)/python --python-version 3.12 --python-platform windows \
	    --target build/win-64/Lib/site-packages . pytest
	tests/platforms/windows-python -m pytest -q tests/platforms/test_windows.py
	$(BIN)/python tests/platforms/compare.py tests/platforms/windows-python

# Needs micromamba and qemu-user-static.
test-arm: $(VENV)/.installed $(UV) build/linux-aarch64
	$(UV_INSTALL) --python $(BIN)/python --python-version 3.12 --python-platform aarch64-manylinux_2_28 \
	    --target build/linux-aarch64/lib/python3.12/site-packages .
	$(BIN)/python tests/platforms/compare.py tests/platforms/arm-python

$(UV): | $(VENV)/.installed
	$(INSTALL) --target build/uv uv

CONDA_PYTHON = micromamba create --yes --quiet --channel conda-forge --platform $(@F) --prefix "$(CURDIR)/$@" python=3.12
build/win-64:
	$(CONDA_PYTHON)

build/linux-aarch64:
	$(CONDA_PYTHON) libstdcxx sysroot_linux-aarch64=2.28

fuzz: $(VENV)/.installed-dev
	PYTHONPATH=tests $(BIN)/python -m fuzz

# tests/test_site.py builds it too, and follows every link.
docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

cookbook: $(VENV)/.installed-dev
	PYTHONPATH=tests $(BIN)/python -m support.cookbook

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
