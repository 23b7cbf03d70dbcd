PYTHON ?= python3
ENGINE ?= auto
SPARK_VERSIONS ?= 4.0.1 4.1.0 4.2.0
BIN := .venv/bin

.PHONY: setup demo docs tutorial test test-cluster test-install test-versions lint bench borlange coverage lock

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "glam_spark needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: setup
	@$(BIN)/glam-spark demo --engine $(ENGINE)

# The manual, as a site. Its tools have an environment of their own, and do not import the package.
.venv-docs/installed: docs/tools/requirements.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet --no-compile --no-deps --requirement $<
	@touch $@

docs: .venv-docs/installed
	NO_MKDOCS_2_WARNING=1 .venv-docs/bin/mkdocs build
	@echo "open site/index.html"

# Runs docs/tutorial.md, and rewrites the output that it shows.
tutorial: setup
	$(BIN)/python tests/support/tutorial.py

# Spark's tests run in one process and the rest in another. Without Java, Spark's are skipped.
test: setup
	$(BIN)/pytest -m 'not slow and not cluster' --numprocesses 2 --dist loadgroup

# A standalone cluster, HDFS and S3 on loopback; executors and drivers are killed.
test-cluster: setup
	$(BIN)/pytest -m cluster

# Installs from a wheel and from git into new environments, and fetches Delta's jars afresh.
test-install: setup
	$(BIN)/pytest -m slow

# Spark's tests on each release of PySpark that is allowed, each in an environment of its own.
test-versions: $(SPARK_VERSIONS:%=test-spark-%)

test-spark-%:
	$(PYTHON) -m venv .venv-spark-$*
	grep -v -E '^(pyspark|py4j)==' constraints.txt > .venv-spark-$*/constraints.txt
	.venv-spark-$*/bin/pip install --quiet --constraint .venv-spark-$*/constraints.txt --editable '.[dev]' 'pyspark==$*'
	.venv-spark-$*/bin/pytest -m 'spark and not slow and not cluster' $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The peers that benchmarks compare with have an environment of their own.
.venv-peers/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	@touch $@

bench: setup .venv-peers/installed
	$(BIN)/python -m benchmarks $(ONLY)

# A seeded simulation of the bootstrap's intervals.
coverage: setup
	$(BIN)/python -m benchmarks.coverage

# The route choice paper's Table 5; needs the reference data.
borlange: setup
	$(BIN)/python -m benchmarks.borlange

lock: setup
	{ head -n 1 constraints.txt; $(BIN)/pip freeze --exclude-editable; } > constraints.new
	mv constraints.new constraints.txt
