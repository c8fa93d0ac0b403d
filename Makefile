PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install demo quick test lint constraints

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@# The tests use its reader of forecasts, and it asks for an older numpy than pvray is pinned to.
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps emhass
	touch $@

demo: install
	$(BIN)/pvray demo

quick: lint
	$(PYTEST) -m 'not ray and not slow'

test: install
	@# Under PYTHONDONTWRITEBYTECODE, each of Ray's many processes would compile pvray anew.
	$(BIN)/python -m compileall -q pvray
	$(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pin what is installed now. GPU libraries are left to torch and xgboost, which choose them by platform.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' | grep -v '^nvidia-' > constraints.txt
