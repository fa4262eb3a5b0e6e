# Each target first installs what it needs. ARGS goes to its command: make demo ARGS="--switch bmv2"
HARMONIA := .venv/bin/harmonia
PYTHON_IN_VENV := .venv/bin/python

.PHONY: help setup demo test test-quick lint pins build-p4 soak mutants model-check figures
.NOTPARALLEL:

help:  ## list the targets
	@sed -n 's/^\([a-z0-9-]*\): *## */\1\t/p' Makefile | expand -t 14

setup:  ## install the system packages and .venv/bin/harmonia
	@scripts/setup run

demo: setup
demo:  ## start a rack, load it, kill its switch, check the history, and clean up
	@scripts/as-root $(HARMONIA) demo $(ARGS)

test:  ## run the tests
	@scripts/setup test
	@scripts/as-root scripts/run-tests $(ARGS)

test-quick:  ## run the tests that need no root and little time
	@scripts/setup test-quick
	$(PYTHON_IN_VENV) -m pytest -m "not root and not slow" $(ARGS)

lint:  ## run ruff, mypy, import-linter, shellcheck and the check of links
	@scripts/setup lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	scripts/typecheck
	scripts/check-imports
	scripts/check-links
	shellcheck scripts/* .ci/run

pins:  ## rewrite constraints.txt; ARGS=--upgrade takes the newest versions
	@scripts/setup
	scripts/pin $(ARGS)

build-p4:  ## render the P4 program and compile it into build/p4
	@scripts/setup
	$(HARMONIA) build --out build/p4 $(ARGS)

soak:  ## simulate 10,000 runs with faults for each protocol, and run the long tests
	@scripts/setup test
	$(HARMONIA) sim --protocol all --runs 10000 $(ARGS)
	@scripts/as-root scripts/run-tests --full-size tests/differential
	@scripts/as-root scripts/run-tests --full-size -m sized --ignore tests/differential
	@scripts/as-root scripts/run-tests --every-protocol -m in_turn --ignore tests/differential \
		-n 2 --dist loadgroup

mutants:  ## show that the tests and the simulator find deliberate faults
	@scripts/setup test-quick
	$(PYTHON_IN_VENV) -m tests.mutants $(ARGS)

model-check:  ## check the TLA+ specification with TLC
	@scripts/setup model-check
	$(PYTHON_IN_VENV) spec/check.py $(ARGS)

figures:  ## run every benchmark, and draw its figure in out/figures
	@scripts/setup figures
	@scripts/as-root $(HARMONIA) bench all --out out/figures $(ARGS)
