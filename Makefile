PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
QUICK := $(patsubst %,tests/mogd/test_%.py,bases combine min_norm models optimizer routes schedule) \
    $(addprefix tests/mogd_rl/,cli config/test_config.py policy/test_gradients.py learn/test_updates.py run/test_using.py) tests/mogd_envs

# Only the modules in use get compiled, and they must stay so: torch takes seconds each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest quick docs wheel-check peers benchmarks

demo: $(VENV)/.installed
	$(BIN)/mogd-rl train

test: $(VENV)/.installed-dev
	$(MAKE) --jobs 2 lint pytest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/mkdocs build --strict

pytest: $(VENV)/.installed-dev
	$(PYTEST)

# Gradients, updates and commands, without the runs that must converge.
quick: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(PYTEST) $(QUICK)

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

wheel-check:
	bash .ci/check-wheel $(PYTHON)

# Its full requirements need a C compiler and GMP, for algorithms that the benchmarks do not run.
peers: $(VENV)/.installed-dev
	$(INSTALL) --editable ".[benchmarks]"
	$(INSTALL) --no-deps morl-baselines==1.3.0
	$(INSTALL) --no-warn-conflicts pymoo wandb

# The words after --only name our own runs. Those of the peers are read from docs/results.
benchmarks: peers
	$(BIN)/python -m benchmarks.theorem
	$(BIN)/python -m benchmarks.step_cost
	$(BIN)/python -m benchmarks.deep_goal --only mogd
	$(BIN)/python -m benchmarks.tune --only mogd
	$(BIN)/python -m benchmarks.jobs --only mogd
	$(BIN)/python -m benchmarks.limits --only mogd
	$(BIN)/python -m benchmarks.edge_caching
	$(BIN)/python -m benchmarks.sb3 --only so- mo-ppo mo-sac
	$(BIN)/python -m benchmarks.goals
	$(BIN)/python -m benchmarks.fronts --only default conditioned separate sweep

# Torch goes first, so that pip does not pick another build of it for a dependant.
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) --editable ".[dev]"
	touch $@
