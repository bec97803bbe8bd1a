PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check

# The tests start dozens of processes, and each would otherwise compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve test lint format install pins clean

# For example: make serve ARGS="--port 9000"
serve: $(VENV)/.installed
	@exec $(BIN)/nsl serve $(ARGS)

# Three processes keep two cores busy, as many tests wait for servers.
test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

install: $(VENV)/.installed-dev

$(VENV)/.installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"nsl needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(PIP) install -r requirements.txt
	$(PIP) install --quiet --no-deps -e .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed requirements-dev.txt
	$(PIP) install -r requirements-dev.txt
	@touch $@

# Resolves the ranges of pyproject.toml afresh. Torch's own CUDA libraries differ by platform, and
# torch pins them itself.
FREEZE := build/pins/bin/pip freeze --exclude-editable | grep -Eiv '^(nvidia|cuda|triton)' | sed 's/+.*//'
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet $$(grep '^torch==' requirements.txt)
	build/pins/bin/pip install --quiet -e .
	{ echo '# Written by `make pins`.'; $(FREEZE); } > requirements.txt
	build/pins/bin/pip install --quiet -e '.[dev]'
	{ echo '# Written by `make pins`.'; echo '-r requirements.txt'; \
		$(FREEZE) | grep -Fvxf requirements.txt; } > requirements-dev.txt
	rm -rf build/pins

clean:
	rm -rf $(VENV) build dist *.egg-info
