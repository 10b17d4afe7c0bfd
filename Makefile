# Without bytecode, each of the many processes that the tests start would first parse every library.
unexport PYTHONDONTWRITEBYTECODE

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python

.PHONY: demo test slow-tests lint docs floors wheels pins

demo: .venv/installed
	$(BIN)/mmr-dask simulate demo
	$(BIN)/mmr-dask resolve demo/alignments.bam -o demo/resolved.bam -b --preset rna
	@$(BIN)/python -m mmr_dask.simulation demo demo/alignments.bam demo/resolved.bam

test: .venv/developing
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

slow-tests: .venv/developing
	$(BIN)/pytest -m slow

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint deploy/Dockerfile

docs: .venv/developing
	$(BIN)/mkdocs build --strict --quiet

# A short job on a cluster, with the lowest versions that pyproject.toml allows.
floors: .venv/installed
	$(PYTHON) -m venv --without-pip .venv/floors
	$(BIN)/uv pip install --quiet --python .venv/floors --resolution lowest-direct --editable '.[query,s3]'
	$(BIN)/uv pip install --quiet --python .venv/floors pytest hypothesis
	.venv/floors/bin/pytest -q -p no:cacheprovider -m floors tests/runtime

# No required package may need a compiler on ARM.
wheels: .venv/installed
	for platform in aarch64-manylinux_2_28 aarch64-apple-darwin; do \
		$(BIN)/uv pip compile --quiet --only-binary :all: --python-version 3.11 --python-platform $$platform \
			pyproject.toml >/dev/null || exit; \
	done

pins: .venv/installed
	$(BIN)/uv pip compile --quiet --upgrade --no-header --no-annotate --python-version 3.11 --python-platform linux \
		--extra query --extra s3 --output-file deploy/constraints.txt pyproject.toml

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(INSTALL) --editable .
	touch $@

.venv/developing: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@# Only its schemas and source are read. Installed as usual, it would add a plugin to every `dask` command.
	$(INSTALL) --no-deps --target .venv/operator dask-kubernetes==2026.3.0
	@# A release that the tests' clients cannot work with.
	$(INSTALL) --no-deps --target .venv/old-dask dask==2025.2.0 distributed==2025.2.0
	touch $@
