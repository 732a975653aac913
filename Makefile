# The first of these that will do, unless you say `make PYTHON=...`. The tested version comes first,
# because h5py has no build for a later one yet.
PYTHONS := python$(shell cat .python-version) python3 python
WILL_DO := -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 14))'
PYTHON ?= $(shell for p in $(PYTHONS); do $$p $(WILL_DO) 2>/dev/null && echo $$p && break; done)

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c envs/constraints.txt

.PHONY: demo venv test lint test-long test-bounds test-install test-slurm settings stale
.NOTPARALLEL:

demo: .venv/installed
	$(BIN)/tred-stages run -o results --set export.report=true
	$(BIN)/tred-stages show results/sample --event 0 -o results/sample/event-0.png

# An empty environment, in which to install a build of PyTorch of your choice before all else.
venv: .venv/folder

# Many tests start a new Python, which is quicker with the byte code there.
# The studies, whole productions under Snakemake, and the released manuals. They take minutes, so
# they have a target of their own. Plain `pytest` runs them too.
LONG_TESTS := tests/studies tests/workflow/test_module.py tests/workflow/test_kills.py \
	tests/workflow/test_histories.py tests/workflow/test_run.py tests/workflow/test_internals.py \
	tests/released

test: .venv/installed-test
	@$(BIN)/python -m tests.compile_kernels & $(MAKE) --no-print-directory lint && wait
	$(BIN)/python -m compileall -q tred_stages
	$(BIN)/pytest -n 2 --dist loadgroup $(addprefix --ignore=,$(LONG_TESTS))

test-long: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadgroup $(LONG_TESTS)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests of the compiled kernels again, compiled so that an index out of bounds raises an error.
KERNEL_TESTS := tests/compiled/test_tools.py tests/compiled/test_pixels.py tests/sparse/test_row_kernels.py \
	tests/readout/pixels/test_compiled_trigger.py tests/readout/pixels/truth tests/store/test_modes.py \
	tests/convolve/pixels/far_field tests/raster/wires tests/readout/wires \
	tests/convolve/wires/test_fast_convolver.py
test-bounds: .venv/installed-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 --dist loadgroup $(KERNEL_TESTS)

# Installs into new environments, and runs them away from here: a wheel with the lowest versions
# that pyproject.toml allows, and the last commit with the versions in envs/constraints.txt.
test-install: .venv/installed-test
	$(BIN)/pytest tests/deployment/check_install.py

# Needs root and Debian or Ubuntu: installs Slurm's packages, and starts a private one-node cluster.
test-slurm: .venv/installed-test
	bash .ci/with-slurm $(BIN)/pytest tests/deployment/check_slurm.py

# Rewrites config/config.yaml and docs/settings.md from the schema.
settings: .venv/installed
	$(BIN)/python -m tred_stages.settings.document

# An environment stops working when its folder moves, or its Python goes or is too old. It is then made again.
MADE_HERE := test "$$(cat .venv/folder)" = "$$(pwd -P)" && $(BIN)/python $(WILL_DO)
.venv/folder: $(shell { $(MADE_HERE); } 2>/dev/null || echo stale)
	@python="$(PYTHON)"; "$$python" $(WILL_DO) 2>/dev/null || \
		{ echo "Python 3.14 is needed, with venv (on Debian: apt install python3-venv)." \
			"To name it: make PYTHON=/path/to/python" >&2; exit 1; }; \
	"$$python" -m venv $$(test -e $@ && echo --clear) .venv
	@pwd -P > $@

.venv/installed: .venv/folder pyproject.toml envs/constraints.txt
	@echo "Installing into .venv; the first time takes a few minutes, and up to 3 GB (see README.md)."
	@$(PIP) -e .
	@touch $@

.venv/installed-test: .venv/installed
	@echo "Installing the test tools."
	@$(PIP) -e '.[test]'
	@touch $@
