BIN := .venv/bin
BUILD_PACKAGES := python3-venv ca-certificates gcc libc6-dev binutils python3-dev
TEST_PACKAGES := g++ gdb lldb git make clang llvm dwz libc6-dbg xz-utils valgrind chromium cmake meson
TEST_PACKAGES += lld libclang-rt-dev zstd libjemalloc-dev libgoogle-perftools-dev
TEST_PACKAGES += csmith libcsmith-dev debuginfod libgtest-dev rustc gdbserver tmux libglib2.0-0
TEST_PACKAGES += libc++-dev libc++abi-dev gdb-multiarch
ifeq ($(shell uname -m),aarch64)
IS_ARM := yes
# The tests that need the others are for x86-64.
TEST_PACKAGES := g++ gdb git make xz-utils
else
CROSS_PACKAGES := gcc-aarch64-linux-gnu g++-aarch64-linux-gnu libc6-dev-arm64-cross
CROSS_PACKAGES += debian-archive-keyring
endif
VM_PACKAGES := git cpio e2fsprogs xz-utils debian-archive-keyring
BENCH_PACKAGES = $(shell $(BIN)/python benchmarks/compare.py --list-packages)

.PHONY: demo test unit lint fuzz bench first-result soak soak-patcher runtime
.PHONY: test-arm build-packages test-packages arm-packages
# Two runs of apt or pip at once would fight over their locks.
.NOTPARALLEL:

demo: .venv/installed runtime
	@mkdir -p build
	$(CC) -g examples/stale.c -o build/stale
	$(BIN)/adidbg run build/stale; test $$? -eq 66

test: lint test-packages runtime
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

VM := $(BIN)/python scripts/arm/vm.py --timeout 3600
test-arm: arm-packages runtime
	$(VM) --kernel 4k --uninstalled tests/aarch64/vm/new_machine.sh
	$(VM) --kernel 16k --suite trixie tests/aarch64/vm/other_kernel.sh
	$(VM) --kernel 64k tests/aarch64/vm/other_kernel.sh
	$(VM) --kernel 39-bit --cpu cortex-a72 --no-mte tests/aarch64/vm/other_kernel.sh

unit: .venv/installed-dev
	@scripts/need-packages $(BUILD_PACKAGES) g++
	$(BIN)/pytest tests/unit $(PYTEST_ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/installed runtime
	@scripts/need-packages $(BENCH_PACKAGES)
	ADIDBG=$(BIN)/adidbg $(BIN)/python benchmarks/compare.py $(BENCH_ARGS)

first-result: .venv/installed runtime
	@scripts/need-packages g++ libsqlite3-dev llvm-dev clang git python3 gdb valgrind
	ADIDBG=$(BIN)/adidbg $(BIN)/python benchmarks/first_result.py $(ROWS)

soak: .venv/installed runtime $(if $(SOAK),,soak-patcher)
	@scripts/need-packages $(shell python3 benchmarks/soak.py --list-packages $(SOAK))
	ADIDBG=$(BIN)/adidbg $(BIN)/python benchmarks/soak.py $(SOAK)

soak-patcher: .venv/installed runtime
	@scripts/need-packages $(BENCH_PACKAGES) clang llvm csmith libcsmith-dev
	$(BIN)/python benchmarks/soak_patcher.py $(SOAK_PATCHER_ARGS)

FUZZ ?= $(filter-out harness,$(basename $(notdir $(wildcard fuzz/*.py))))
FUZZ_SECONDS ?= 15
fuzz: .venv/installed runtime
	@scripts/need-packages g++ clang gdb
	$(BIN)/pip install -q -e '.[fuzz]'
	for name in $(FUZZ); do $(BIN)/python fuzz/$$name.py -max_total_time=$(FUZZ_SECONDS) -verbosity=0 || exit; done

runtime: build-packages .venv/installed
	python3 runtime/build.py --werror
	$(BIN)/python scripts/compile_patcher.py
	@python3 -m compileall -q adidbg  # a checkout starts slowly without, where Python may not write them

build-packages:
	@scripts/need-packages $(BUILD_PACKAGES)

test-packages:
	@scripts/need-packages $(TEST_PACKAGES) $(CROSS_PACKAGES)

arm-packages:
	@scripts/need-packages $(CROSS_PACKAGES) $(VM_PACKAGES)

$(BIN)/pip: | build-packages
	python3 -m venv .venv
	$(BIN)/pip install -q --upgrade pip  # the scripts that an old one writes import `re`, which is slow

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.$(if $(IS_ARM),,[compile])'
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
ifdef IS_ARM  # mypy needs the types of iced-x86, which come only in its wheels for other machines
	$(BIN)/pip install -q --upgrade --only-binary :all: --platform manylinux2014_x86_64 \
		--target $$(echo .venv/lib/python3*/site-packages) iced-x86
endif
	@touch $@ .venv/installed
