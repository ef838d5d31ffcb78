PYTHON ?= python3
export PYTHON
BIN := .venv/bin
DEMO := examples/fashion

.PHONY: demo test lint docs clean

demo: .venv/.demo
	$(BIN)/hptq compile $(DEMO)/model.onnx -c $(DEMO)/calibration.npz --target host -o build/demo
	$(BIN)/hptq eval build/demo --model $(DEMO)/model.onnx -i $(DEMO)/test.npz
	$(BIN)/hptq run build/demo --fill-mode zeros --repeat 1000 --print-time

test: .venv/.dev
	@scripts/install-tools.sh
	$(BIN)/pytest -n auto -rs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.demo
	$(BIN)/python scripts/reference_pages.py

clean:
	rm -rf .venv build

.venv/.demo: pyproject.toml
	@scripts/install-tools.sh demo
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev: .venv/.demo
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	@touch $@
