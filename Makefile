# Each target first installs what it lacks, and says what that is.

OUT ?= demo-out
PYTHON := $(CURDIR)/target/python/bin/python

.PHONY: demo build test lint

demo: build
	@if [ -e "$(OUT)" ]; then mv -v --backup=numbered -T "$(OUT)" "$(OUT).old"; fi
	target/release/gec demo --out "$(OUT)"

build:
	@scripts/install run
	cargo build --locked --release -p gec

test:
	@scripts/install test
	cargo build --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc
	GEC_PYTHON="$(PYTHON)" cargo test --locked --workspace --no-fail-fast

lint:
	@scripts/install test
	cargo fmt --all --check
	cargo fmt --manifest-path enclave/no-alloc/Cargo.toml --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc -- -D warnings
	@# Nothing is linked, so naming a libFuzzer spares us building it.
	CUSTOM_LIBFUZZER_PATH=/unused/libfuzzer.a \
		cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target --all-targets -- -D warnings
	"$(PYTHON)" -m ruff check --no-cache .
	"$(PYTHON)" -m ruff format --no-cache --check .
