# Everything is installed into $(VENV) on first use. Python 3.11 gets PyMC 5; 3.12 and later get PyMC 6.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
EXTRA ?= dev
# With UV=uv, that installs in place of pip, in seconds.
UV ?=
BIN := $(VENV)/bin
PIP := $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/python -m pip install)
INSTALL := $(PIP) --quiet --constraint $(CONSTRAINTS)

.PHONY: demo test lint docs install lowest

demo: install
	$(BIN)/odeplan demo

test: install
	$(BIN)/python -m pytest $(PYTEST_FLAGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

install: $(VENV)/installed

$(VENV)/installed-docs: $(VENV)/installed
	$(INSTALL) --editable ".[docs]"
	touch $@

$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "odeplan needs Python 3.11 or later: run make PYTHON=python3.12")'
	$(PYTHON) -m venv $(if $(UV),--without-pip) $(VENV)
	$(INSTALL) --editable ".[$(EXTRA)]"
	touch $@

# Pins the lowest version of each dependency that pyproject.toml allows. The test tools stay those of constraints.txt.
lowest:
	rm -f constraints-lowest.txt
	grep -E '^(hypothesis|pytest|pytest-xdist)==' constraints.txt | $(or $(UV),uv) pip compile --quiet \
		pyproject.toml --extra test --constraint - --resolution lowest-direct --python-version 3.11 --no-annotate \
		--custom-compile-command "make lowest" --output-file constraints-lowest.txt
