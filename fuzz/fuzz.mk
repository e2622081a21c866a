# Builds the fuzz targets: with clang and libFuzzer to search, and with gcc to replay. The Makefile includes this.

FUZZ_TARGETS := wire engine bare sets
FUZZ_SHARED := $(filter-out fuzz/target_%.c fuzz/replay.c fuzz/bindings.c,$(wildcard fuzz/*.c))
FUZZ_NATIVE := $(filter-out native/python/%,$(wildcard native/*/*.c))
FUZZ_HEADERS := $(wildcard fuzz/*.h native/*/*.h native/*/*.def) fuzz/fuzz.mk
FUZZ_FLAGS := -std=c11 -Inative -O2 -g -fno-omit-frame-pointer -pthread $(SANITIZERS)
BRANCHES_ONLY := -fno-sanitize-coverage=trace-cmp,stack-depth
WRAP := -Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc
WRAP_PYTHON := -Wl,--wrap=_PyObject_New,--wrap=PyList_New,--wrap=PySet_New,--wrap=PyBytes_FromStringAndSize

FUZZERS := $(FUZZ_TARGETS:%=build/fuzz/%)
REPLAYERS := $(FUZZ_TARGETS:%=build/replay/%)

# The checks are left without coverage, so that only the product's code guides the search. Comparisons
# are traced in the decoder alone, where they reveal its constants; elsewhere they only cost time.
build/fuzz/native/%.o: native/%.c $(FUZZ_HEADERS)
	@mkdir -p $(@D)
	@clang $(FUZZ_FLAGS) -fsanitize=fuzzer-no-link $(if $(filter wire/%,$*),,$(BRANCHES_ONLY)) -c $< -o $@

build/fuzz/fuzz/%.o: fuzz/%.c $(FUZZ_HEADERS)
	@mkdir -p $(@D)
	@clang $(FUZZ_FLAGS) -c $< -o $@

build/fuzz/fuzz/target_bare.o build/replay/fuzz/target_bare.o: fuzz/target_engine.c

$(FUZZERS): build/fuzz/%: $(addprefix build/fuzz/,fuzz/target_%.o $(FUZZ_SHARED:.c=.o) $(FUZZ_NATIVE:.c=.o))
	@clang $(FUZZ_FLAGS) -fsanitize=fuzzer $(WRAP) $^ -o $@

build/replay/fuzz/%.o: fuzz/%.c $(FUZZ_HEADERS)
	@mkdir -p $(@D)
	@gcc $(FUZZ_FLAGS) $(WARNINGS) -fPIC -c $< -o $@

# The product's objects are those of `make sanitize`.
$(REPLAYERS): build/replay/%: $(addprefix build/replay/,fuzz/target_%.o fuzz/replay.o $(FUZZ_SHARED:.c=.o)) \
		build/sanitize/.built
	@gcc $(FUZZ_FLAGS) $(WRAP) $(filter %.o,$^) $(FUZZ_NATIVE:%.c=build/sanitize/objects/%.o) -o $@

# The extension that `make sanitize` tests: the same objects again, with allocations that tests can make fail.
build/replay/_native.so: build/replay/fuzz/allocation.o build/replay/fuzz/bindings.o build/sanitize/.built
	@gcc -shared $(FUZZ_FLAGS) $(WRAP) $(WRAP_PYTHON) $(filter %.o,$^) \
		$(patsubst %.c,build/sanitize/objects/%.o,$(wildcard native/*/*.c)) -o $@
