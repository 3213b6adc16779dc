PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Kernels compile in several processes at once. One that needs a kernel waits for the process that is compiling it.
PRECOMPILE := $(BIN)/python -m thp_torch.precompile
# One thread for each worker, and compiled bytecode for the processes that the tests start.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test quick docs

demo: .venv/installed
	$(PRECOMPILE) gradient & $(BIN)/thp-torch train --config demo --out runs/demo-net
	$(BIN)/thp-torch benchmark --methods runs/demo-net/best.safetensors accelerated --out results/demo --brief \
		--model ray --tx-rows 4 --rx-rows 2 --sector-deg 40 --k-factor-db 15 --error-std 0 --snr-db 10 20 30 --samples 128

# The first tests need no kernels, so they start while the last ones are still being compiled.
test: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PRECOMPILE) design gradient bcd search & $(PRECOMPILE) single-design single-gradient & $(BIN)/mypy && wait $$!
	$(PYTEST)

# For use between commits: the maths of the link and of the solvers, the coded link, and the layout.
quick: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(PYTEST) --quiet \
		tests/link/test_link.py tests/solvers/test_bcd.py tests/solvers/test_methods.py tests/solvers/engines/test_blockwise.py \
		tests/simulation/test_release_0_4.py tests/project/test_layout.py \
		tests/test_inputs.py tests/test_matrices.py thp_torch/blocks thp_torch/link

docs: .venv/installed-for-tests
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site
	@echo "Open build/site/index.html."

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv; this takes a few minutes the first time."
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

.venv/installed-for-tests: .venv/installed
	$(INSTALL) --editable '.[dev,docs,sionna]'
	touch $@
