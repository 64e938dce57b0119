PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint docs pictures

demo: .venv/.has-demo
	$(BIN)/python examples/demo.py

test: .venv/.has-test
	@$(BIN)/python -m compileall -q distmmcem  # for the many processes that the tests start
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# The same tests with the lowest version that pyproject.toml allows of each library. Old libraries call what their
# newer neighbours deprecate, and NumPy itself hides the warning about its size.
test-oldest: .venv-oldest/.has-test
	.venv-oldest/bin/python -m pytest -q -n 2 --dist worksteal \
		-W ignore::DeprecationWarning -W 'ignore:numpy.ndarray size changed' $(ARGS)

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Runs the tutorials, and builds the site in build/site. A warning is an error.
docs: .venv/.has-docs
	rm -rf build/tutorials build/site && mkdir -p build/tutorials
	cd build/tutorials && ../../$(BIN)/python ../../docs/tutorials/run.py
	$(BIN)/sphinx-build -q -W docs build/site

# Replaces the tutorials' pictures.
pictures: docs
	cd build/tutorials && ../../$(BIN)/python ../../examples/growing_store.py
	cp build/tutorials/*.png docs/pictures

# Installs the package with one of its extras, again whenever the requirements change.
.venv/.has-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# Every ">=" becomes "==", so a bound that cannot be installed fails here. pip would search for minutes; uv does not.
.venv-oldest/.has-test: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet uv
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > .venv-oldest/lowest.txt
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest -c .venv-oldest/lowest.txt --editable '.[test]'
	touch $@
