PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
VARIANTS := $(notdir $(basename $(wildcard configs/variants/v*.yaml)))

.PHONY: install demo figure notebooks test test-quick test-napari lint benchmarks variants

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/costa demo --out runs/demo

figure: demo
	cp runs/demo/demo.png docs/images/demo.png

notebooks: $(INSTALLED)
	$(BIN)/python notebooks/execute.py

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

test-quick: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

# In a process and on a display of their own.
test-napari: $(INSTALLED)
	$(BIN)/npe2 validate costa --imports
	OMP_NUM_THREADS=1 xvfb-run --auto-servernum --server-args "-screen 0 1400x900x24" $(BIN)/pytest tests/napari_plugin

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

benchmarks: $(INSTALLED)
	$(BIN)/python -m benchmarks

# BUDGET=full trains each variant by the paper's recipe.
BUDGET ?= cpu
variants: $(VARIANTS:%=runs/variants-$(BUDGET)/%/done)
	$(BIN)/costa evaluate --config configs/evaluate/variants$(if $(filter cpu,$(BUDGET)),-cpu).yaml

runs/variants-$(BUDGET)/%/done: | $(INSTALLED)
	$(BIN)/costa fit --config configs/variants/$*.yaml --config configs/variants/budget-$(BUDGET).yaml \
		--trainer.default_root_dir $(@D) --ckpt_path last
	touch $@
