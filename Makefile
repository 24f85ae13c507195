# Each target makes its own virtual environment, and makes it again when pyproject.toml changes.
PYTHON ?= python3
TESTS ?= -m "not slow"

.PHONY: run test lint bench papers clean
.PRECIOUS: .venv-%/installed

EXTRAS_run = ecp5
EXTRAS_test = test,ecp5,ice40,gowin
EXTRAS_lint = lint
EXTRAS_bench = bench

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS_$*)]"
	touch $@

run: .venv-run/installed
	.venv-run/bin/optigate run mpc-masses -o out --board ulx3s-85f

test: .venv-test/installed
	.venv-test/bin/pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

# mypy does not follow the package mapping in pyproject.toml, so it checks an installed copy.
lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	rm -rf build
	.venv-lint/bin/python -m pip install --quiet --no-deps --target build/typed .
	cd build/typed && ../../.venv-lint/bin/mypy --config-file ../../pyproject.toml --strict -p optigate

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/emulator.py
	.venv-bench/bin/python benchmarks/scaling.py
	.venv-bench/bin/python benchmarks/latency.py
	.venv-bench/bin/python benchmarks/horizons.py
	.venv-bench/bin/python benchmarks/cones.py
	.venv-bench/bin/python benchmarks/inverse.py
	.venv-bench/bin/python benchmarks/applications.py
	$(MAKE) test TESTS="-m large"

papers: .venv-bench/installed
	.venv-bench/bin/python benchmarks/papers.py

clean:
	rm -rf .venv-* build out
