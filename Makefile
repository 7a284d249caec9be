# Each target prepares .venv, and then runs the `python -m` command that the README gives.
# Paths are relative, since make splits a path at its spaces.
PYTHON ?= python3
RUN := .venv/bin/python -m

.PHONY: demo lab test export lint pytest notebooks data docs browser installed bench lowest

demo: .venv/.base
	$(RUN) vanish_lib.demo

lab: .venv/.lab
	$(RUN) jupyterlab --notebook-dir=nbs --LabApp.default_url=/lab/tree/tutorials \
		$(if $(filter 0,$(shell id -u)),--allow-root)

test: .venv/.test
	$(RUN) vanish_lib.check

lint pytest data installed: .venv/.dev
	$(RUN) vanish_lib.check $@

docs browser: %: .venv/.%
	$(RUN) vanish_lib.check $@

notebooks: .venv/.dev
	$(RUN) vanish_lib.check notebooks data

export: .venv/.dev
	.venv/bin/nbdev-export

bench: .venv-bench/.ready
	.venv-bench/bin/python -m nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False nbs/benchmarks/$(or $(ONLY),*).ipynb

# The tests, on the lowest version that settings.ini allows of each requirement.
# Old numpy, pandas and matplotlib each need one package of their own age.
PEERS := 'pyarrow<22' 'python-dateutil<3' 'pyparsing<3.3'
LOWEST := .venv-lowest/bin/python -m
FLOORED = $(shell grep -E '^(dask_)?requirements' settings.ini | grep -oE '[a-z-]+(\[.*\])?>=' \
	| sed 's/[[>].*//' | paste -sd '|' -)
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST) pip install -q uv
	$(LOWEST) uv pip install -q --resolution lowest-direct -e '.[dask]'
	$(LOWEST) uv pip freeze --exclude-editable | grep -iE "^($(FLOORED))==" | tee .venv-lowest/floors
	$(LOWEST) uv pip install -q --constraints .venv-lowest/floors -e '.[dev]' $(PEERS)
	$(LOWEST) vanish_lib.check pytest

# Keep the environment if its Python is new enough and has pip. Otherwise make it afresh.
define environment
@{ $(@D)/bin/python setup.py check-python && $(@D)/bin/python -m pip --version; } >/dev/null 2>&1 \
	|| { $(PYTHON) setup.py check-python && $(PYTHON) -m venv --clear $(@D); }
endef

.venv/.base: settings.ini setup.py
	$(environment)
	$(RUN) pip install -q -e .
	touch $@

.venv/.dev .venv/.docs .venv/.lab .venv/.browser .venv/.test: .venv/.%: .venv/.base
	$(RUN) pip install -q -e '.[$*]'
	touch $@

.venv-bench/.ready: settings.ini setup.py
	$(environment)
	.venv-bench/bin/python -m pip install -q -e '.[bench]'
	touch $@
