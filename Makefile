PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The workers fill the cores already, and idle BLAS threads spin. Tests start many interpreters, which
# should find their bytecode cached.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --dist worksteal

.PHONY: setup ochre demo test test-long lint

setup: .venv/installed

# NREL's OCHRE needs an older NumPy, and so an environment of its own, of 1.2 GB.
ochre: .venv-ochre/installed

demo: setup
	$(BIN)/thermoflock demo

test: setup
	$(PYTEST) -n 3 -m 'not paced and not long'
	$(PYTEST) -n 2 -m 'paced and not long'

test-long: setup
	$(PYTEST) -n 2 -m 'long and not paced'
	$(PYTEST) -n 2 -m 'long and paced'

lint: setup .venv/esp32-stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --config-file .ci/mypy-device.ini
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "thermoflock needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) -e '.[dev]'
	$(BIN)/python -m compileall -q aggregator device hil shared
	@echo 'Compiling the simulator and the planner'
	$(BIN)/thermoflock hil run ordinary --out .venv/first-run >/dev/null
	$(BIN)/python -c 'from aggregator.programs.warm_up import warm_up; warm_up()'
	touch $@

.venv-ochre/installed:
	test -x .venv-ochre/bin/python || $(PYTHON) -m venv .venv-ochre
	.venv-ochre/bin/python -m pip install --quiet --disable-pip-version-check \
		ochre-nrel==0.9.2 'pyarrow<21' 'pandas<3' 'pvlib<0.17'
	touch $@

.venv/esp32-stubs: constraints.txt | .venv/installed
	rm -rf $@
	$(PIP) --target $@ micropython-esp32-stubs
