PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
SIDE_BY_SIDE := --numprocesses 2 --dist loadgroup
BENCHMARKS ?= fits cases error_bars profiles auto endings minima designs starts noise late \
	changes edits rounds lookahead clock overhead minimize tables scaling slots stalls polling dashboard

.PHONY: install demo test test-slow lint coverage check-install bench bench-quick constraints

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/python examples/lynx-hare/demo.py

test: install
	$(BIN)/pytest $(SIDE_BY_SIDE)

test-slow: install
	$(BIN)/pytest $(SIDE_BY_SIDE) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

coverage: install
	$(BIN)/pytest --cov --cov-report=
	for part in methods search coordinator; do \
		$(BIN)/coverage report --include="nmservice/$$part/*" --fail-under=95 || exit; done

check-install: install
	$(BIN)/pytest -m slow tests/release/test_install.py

bench bench-quick: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	for name in $(BENCHMARKS); do \
		$(BIN)/python -m benchmarks.$$name $(if $(findstring quick,$@),--quick) || exit; done

# Records the versions in .venv as the tested ones.
constraints:
	$(BIN)/pip list --format=freeze --exclude nmservice --exclude pip --exclude setuptools \
		> constraints.txt
