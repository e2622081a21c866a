# `make demo` and `make test` work on a fresh machine. docs/development.md describes every target.

PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
SETUP := $(BIN)/python setup.py --quiet
WARNINGS := -Wall -Wextra -Werror

C_FILES := $(wildcard native/*/*.c native/*/*.h fuzz/*.c fuzz/*.h)
# The folders are listed too, so that removing a file counts as a change.
C_SOURCES := setup.py $(wildcard native/*/ native/*/*.c native/*/*.h native/*/*.def)

SANITIZED := build/sanitize/lib
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZED_TESTS ?= tests/model/test_packets.py tests/verify tests/openflow tests/fuzz

# Many tests mostly wait for other processes, so there are more workers than cores. Each takes whole files.
WORKERS ?= $(if $(TESTS),0,4)
DEV_TOOLS := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["dev"], sep="\n")

.PHONY: build demo test dev faucet p4shell lint format pytest sanitize fuzz bench clean packages-build packages-demo packages-test \
	packages-fuzz
# Only `test` runs steps side by side, once the system's packages are there.
ifeq ($(MAKELEVEL),0)
.NOTPARALLEL:
endif

# The tests start hundreds of Python processes, which would each compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

build: .venv/.installed .venv/.built

include fuzz/fuzz.mk

demo: packages-demo build
	@$(BIN)/veriproxy demo

# The two runs go side by side, so all that they share is made first.
test: packages-test
	@$(MAKE) --no-print-directory --jobs=3 --output-sync=target lint faucet p4shell $(REPLAYERS) build/replay/_native.so
	@$(MAKE) --no-print-directory sanitize >build/sanitize.log 2>&1 & sanitizing=$$!; \
	$(MAKE) --no-print-directory pytest; plain=$$?; \
	wait $$sanitizing; sanitized=$$?; \
	cat build/sanitize.log; test $$plain = 0 && test $$sanitized = 0

dev: .venv/.dev build

faucet: .venv-faucet/.installed

p4shell: .venv-p4shell/.installed

lint: dev build/warnings/.clean
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

format: dev
	$(BIN)/clang-format -i $(C_FILES)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

pytest: packages-test dev faucet p4shell
	$(BIN)/pytest -p no:benchmark --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder $(TESTS)

# A second copy of the package, ahead of the first on the path. tests/sanitized.py checks that it is the one
# in use. Leak detection is off because the interpreter never frees some of its own memory.
sanitize: dev $(REPLAYERS) build/replay/_native.so
	rm -rf $(SANITIZED)
	$(SETUP) build_py --build-lib $(SANITIZED)
	cp build/replay/_native.so $(SANITIZED)/veriproxy/
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so)" PYTHONMALLOC=malloc \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:malloc_context_size=6 UBSAN_OPTIONS=print_stacktrace=1 \
	VERIPROXY_NETWORKS=$${VERIPROXY_NETWORKS:-1} VERIPROXY_PACKETS=$${VERIPROXY_PACKETS:-1200} \
	PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/$(SANITIZED)" \
	$(BIN)/pytest -o pythonpath="$(SANITIZED) ." -p tests.sanitized --capture=sys $(SANITIZED_TESTS)

fuzz: packages-fuzz dev $(FUZZERS)
	$(BIN)/python -m fuzz run $(if $(FUZZ_SECONDS),--seconds $(FUZZ_SECONDS)) $(FUZZ)

bench: dev
	@$(BIN)/python -m bench $(if $(PEER),--peer "$$PEER") $(BENCH)

clean:
	rm -rf .venv .venv-faucet .venv-p4shell build dist *.egg-info veriproxy/*.so .*_cache .hypothesis

packages-build packages-demo packages-test packages-fuzz:
	@sh scripts/system-packages $(@:packages-%=%) "$(PYTHON)"

.venv/.installed: pyproject.toml setup.py | packages-build
	@echo "Creating .venv and building veriproxy in it."
	test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	$(BIN)/python $(PIP) "setuptools>=68" --editable .
	@touch $@ .venv/.built

# The install above compiles the extension and touches this file, but make has judged the file's age before that.
.venv/.built: $(C_SOURCES) | .venv/.installed
	@test -e $@ && test -z "$$(find $^ -prune -newer $@)" || $(SETUP) build_ext --inplace --force
	@touch $@

# Asking pip for ".[dev]" would compile the extension again.
.venv/.dev: .venv/.installed
	$(BIN)/python -c '$(DEV_TOOLS)' >$@.txt
	$(BIN)/python $(PIP) --requirement $@.txt
	@touch $@

# Faucet pins an older os-ken, so it can't share our environment.
.venv-faucet/.installed: | packages-build
	"$(PYTHON)" -m venv .venv-faucet
	.venv-faucet/bin/python $(PIP) "faucet~=1.10.0"
	@touch $@

# p4runtime-shell pins an older protobuf than finsy takes. Its environment needs no pip of its own.
.venv-p4shell/.installed: | .venv/.installed
	"$(PYTHON)" -m venv --without-pip .venv-p4shell
	$(BIN)/python -m pip --python .venv-p4shell install --quiet --disable-pip-version-check --no-compile \
		"p4runtime-shell~=0.0.6"
	@touch $@

build/warnings/.clean: $(C_SOURCES) Makefile | .venv/.installed
	CFLAGS="-O2 $(WARNINGS)" $(SETUP) build_ext --force --build-lib $(@D) --build-temp $(@D)/objects
	@touch $@

# Python's own flags turn assertions off and make signed overflow defined, which would hide both.
build/sanitize/.built: $(C_SOURCES) Makefile | .venv/.installed
	CC=gcc CFLAGS="-O1 -g -fno-omit-frame-pointer -fno-wrapv -UNDEBUG $(SANITIZERS) $(WARNINGS)" \
	LDFLAGS="$(SANITIZERS)" $(SETUP) build_ext --force --build-lib $(@D) --build-temp $(@D)/objects
	@touch $@
