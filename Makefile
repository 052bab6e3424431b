PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: setup demo test lint

setup: .venv/installed

demo: setup
	$(BIN)/thermoflock demo

test: setup
	$(BIN)/pytest -n 3 --dist worksteal -m 'not paced'
	$(BIN)/pytest -n 2 --dist worksteal -m paced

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
	@echo 'Compiling the simulator and the planner'
	$(BIN)/thermoflock hil run ordinary --out .venv/first-run >/dev/null
	touch $@

.venv/esp32-stubs: constraints.txt | .venv/installed
	rm -rf $@
	$(PIP) --target $@ micropython-esp32-stubs
