# `make run`, `make test` and `make docs` install what they need into .venv first.
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PROJECT_FILES := pyproject.toml constraints.txt

.PHONY: run test lint docs benchmark clean

run: $(VENV)
	$(BIN)/stomsfem run examples/high_contrast.toml --set 'upscaler={}' --set 'surrogate={}' --out out/high_contrast

test: $(VENV)/.test-tools
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.test-tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: $(VENV)
	$(PIP) --editable '.[benchmark]'
	$(BIN)/python -m benchmarks

# The stamp is written last, so an install that was cut short starts again.
.PHONY: $(VENV)
$(VENV): $(VENV)/.installed

$(VENV)/.installed: $(PROJECT_FILES)
	@command -v "$${CC:-cc}" >/dev/null || { echo "A C compiler is needed, such as Debian's gcc." >&2; exit 1; }
	@test -x $(BIN)/pip || { python=$$(PYTHON="$(PYTHON)" sh .ci/find-python) && "$$python" -m venv $(VENV); }
	$(PIP) --editable .
	@touch $@

$(VENV)/.test-tools: $(VENV)/.installed plugins/stomsfem-lod/pyproject.toml
	$(PIP) --editable '.[test,docs]' --editable plugins/stomsfem-lod
	@touch $@

clean:
	rm -rf $(VENV) out build dist site
