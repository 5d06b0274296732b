# Every target installs what it needs into .venv. PYTHON is the interpreter to start from.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2

# The linear algebra is small, and BLAS threads would fight the test workers for cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: help demo test lint format docs package accuracy bench clean
.PRECIOUS: $(VENV)/installed-%

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /\1:/p' Makefile | awk -F: '{printf "%-10s%s\n", $$1, $$2}'

demo: $(VENV)/installed-plot ## Forecast a patient of the bundled trial, and score the models
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test ## Run the tests; ARGS goes to pytest
	$(ONE_THREAD) $(BIN)/python -m pytest -n $(WORKERS) $(ARGS)

lint: $(VENV)/installed-dev ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fdxr

format: $(VENV)/installed-dev ## Mend the style
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/installed-docs ## Build the manual in docs/_build/html
	$(ONE_THREAD) $(BIN)/python -m sphinx -W --keep-going -b html docs docs/_build/html

package: $(VENV)/installed-dev ## Build the sdist and the wheel, and try the wheel alone
	rm -rf dist
	$(BIN)/python -m build
	$(ONE_THREAD) .ci/try-wheel $(VENV) dist/*.whl

accuracy: $(VENV)/installed-test ## Run the accuracy study; ARGS goes to it
	$(ONE_THREAD) $(BIN)/python -m tests.accuracy $(ARGS)

bench: $(VENV)/installed-test $(VENV)/installed-bench ## Run the benchmarks; ARGS goes to them
	$(BIN)/python -m tests.benchmarks $(ARGS)

clean: ## Remove the environment and all that was built
	rm -rf $(VENV) dist docs/_build

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "fdxr needs Python 3.11 or later. Try: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# Like pip, compile ahead: where Python may not write bytecode, every import would.
$(VENV)/installed-%: pyproject.toml | $(VENV)/pyvenv.cfg
	UV_COMPILE_BYTECODE=1 .ci/install $(VENV) $(VENV) --editable '.[$*]'
	@touch $@
