# Every target sets up what it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
PYTHON311 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.11*/bin/python) python3.11)
PYTHON312 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.12*/bin/python) python3.12)
PYTHON313 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python) python3.13)
VENV ?= .venv
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
PAPER ?= .venv-paper
PEERS ?= .venv-peers
ARENA ?= results/arena
BIN = $(VENV)/bin
IS_NEW_ENOUGH = 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"bir-bench needs Python 3.11 or newer, not %s. Name one, as in: make run PYTHON=python3.12" % sys.version.split()[0])'
# 72 of the paper's cells need the dirichletcal extra, and so Python 3.12. Without it they are left out.
FULLEST = $(if $(shell $(PYTHON312) --version 2>/dev/null),$(PAPER),$(VENV))
# So does one of CalArena's methods.
PEERS_PYTHON ?= $(if $(shell $(PYTHON312) --version 2>/dev/null),$(PYTHON312),$(PYTHON))
# The part of the tests that runs on the oldest and the newest libraries: it starts no cluster or browser.
QUICK = -q -n 2 -p tests.deprecations tests/library tests/test_versions.py tests/bench/files tests/bench/predictions \
	$(patsubst %,tests/bench/%.py,cli/test_predictions data/test_datasets data/test_download data/test_openml_catalogue paper/test_figures) \
	$(patsubst %,tests/bench/%.py,experiments/test_calibrate experiments/test_stored_predictions report/test_tables) \
	-k "not test_tables_writes_every_study"
# `test` leaves these to `test-examples`: the manual's examples, and the slowest tests of several processes.
SLOW = test_examples_run or test_a_cluster_that_loses or test_a_killed_run or test_a_script_works or test_two_commands_share

.PHONY: run test test-examples test-oldest test-newest lint docs check refresh walkthrough tables figures arena test-peers report bench quality fuzz

run: $(VENV)/.base  ## the main job
	$(BIN)/bir-bench calibrate --dataset glass

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -k "not ($(SLOW))"

test-examples: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -k "$(SLOW)"

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest $(QUICK)

test-newest: $(NEWEST)/.installed
	$(NEWEST)/bin/python -m pytest $(QUICK)

test-peers: $(PEERS)/.installed
	$(PEERS)/bin/python -c "import probmetrics"
	$(PEERS)/bin/python -m pytest -q tests/bench/test_peers.py

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/.docs  ## then open site/index.html
	$(BIN)/sphinx-build -q --fail-on-warning --conf-dir docs --doctree-dir site/.doctrees . site

check tables figures: $(FULLEST)/.base
	$(FULLEST)/bin/bir-bench $@

# After a change that is meant to move our numbers. It needs OpenML's files, and computes only what the cache
# lacks. The verdict comes last, so that a cell that has left the paper's stops nothing from being written.
refresh: $(PAPER)/.base $(VENV)/.installed
	$(PAPER)/bin/bir-bench tables
	$(PAPER)/bin/bir-bench figures
	$(PAPER)/bin/python benchmarks/conclusions.py
	$(BIN)/python scripts/walkthrough.py
	$(PAPER)/bin/bir-bench check --refresh --source bundled --dataset cleveland --dataset dermatology
	$(PAPER)/bin/bir-bench check --refresh

# A method that fails loses its tasks, and the tables are still written.
# Options of `calibrate` go in ARGS, as in: make arena ARGS="--predictions cv.h5 --scheduler HOST:PORT" ARENA=mine
arena: $(PEERS)/.installed
	mkdir -p $(ARENA) && touch $(PEERS)/.started
	$(PEERS)/bin/bir-bench calibrate --config configs/calarena.toml --output $(ARENA)/arena.json $(ARGS) || \
		{ test $$? = 1 && test $(ARENA)/arena.json -nt $(PEERS)/.started; }
	$(PEERS)/bin/bir-bench win-rates $(ARENA)/arena.json --output $(ARENA)/win-rates.md --plot $(ARENA)/quality-and-time.png

walkthrough: $(VENV)/.installed
	$(BIN)/python scripts/walkthrough.py

report: $(VENV)/.base
	$(BIN)/bir-bench report results

bench: $(VENV)/.installed $(PEERS)/.installed .venv-dirichletcal/.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/first_run.py
	$(BIN)/python benchmarks/per_row.py
	$(BIN)/python benchmarks/files.py
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/leaks.py
	$(BIN)/python benchmarks/serving.py
	$(BIN)/python benchmarks/many_tasks.py
	$(BIN)/python benchmarks/rerun.py
	$(BIN)/python benchmarks/verdicts.py
	$(BIN)/python benchmarks/ranges.py
	$(BIN)/python benchmarks/deciding.py
	$(BIN)/python benchmarks/false_alarms.py
	$(BIN)/python benchmarks/single_index.py
	$(BIN)/python benchmarks/unmatched.py

quality: $(VENV)/.installed $(PEERS)/.installed
	$(BIN)/python benchmarks/quality.py
	$(BIN)/python benchmarks/blend_speed.py
	$(BIN)/python benchmarks/label_shift.py
	$(BIN)/python benchmarks/regression.py

fuzz: $(VENV)/.installed
	$(BIN)/python scripts/fuzz.py tables 180
	$(BIN)/python scripts/fuzz.py models 180

# What the commands need. An environment is kept, unless its Python is too old or gone.
$(VENV)/.base: pyproject.toml constraints.txt
	@$(BIN)/python -c $(IS_NEW_ENOUGH) 2>/dev/null && test -x $(BIN)/pip || { \
		$(PYTHON) -c $(IS_NEW_ENOUGH) && \
		$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV); }
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

# And what the tests and the linters need.
$(VENV)/.installed: $(VENV)/.base
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	touch $@

$(PAPER)/.base: pyproject.toml constraints.txt
	$(PYTHON312) -m venv $(PAPER)
	$(PAPER)/bin/pip install -q -c constraints.txt -e ".[dirichletcal]"
	touch $@

# For a CPU build of PyTorch, point pip at one with PIP_FIND_LINKS.
$(PEERS)/.installed: pyproject.toml constraints.txt
	$(PEERS_PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install -q -c constraints.txt -e ".[peers,cluster,hdf5]" pytest hypothesis
	touch $@

$(OLDEST)/.installed: pyproject.toml scripts/oldest.py
	$(PYTHON311) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python scripts/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install -q --no-compile -c $(OLDEST)/constraints.txt -e ".[test]"
	touch $@

$(NEWEST)/.installed: pyproject.toml
	$(PYTHON313) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/pip install -q --no-compile -e ".[test]"
	touch $@

.venv-dirichletcal/.installed:
	$(PYTHON312) -m venv $(@D)
	$(@D)/bin/pip install -q dirichletcal==0.5.3
	touch $@
