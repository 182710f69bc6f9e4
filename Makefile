# Each target first installs what it lacks, and says what that is.

OUT ?= demo-out
DIST ?= target/dist
PYTHON := $(CURDIR)/target/python/bin/python
TYPED := $(wildcard clients/python/src bench examples)
# The tests that are run a second time, on PostgreSQL. Set it empty for all that use a store.
ON_POSTGRES ?= api:: crashes:: operations:: durability:: privacy::expiry privacy::no_file witness:: orders:: recovery:: attestation:: service::

.PHONY: demo build test lint bench dist test-dist

demo: build
	@if [ -e "$(OUT)" ]; then mv -v --backup=numbered -T "$(OUT)" "$(OUT).old"; fi
	target/release/gec demo --out "$(OUT)"

build:
	@scripts/install run
	cargo build --locked --release -p gec

bench: build
	bench/run

dist: build
	@scripts/install dist
	packaging/deb target/release "$(DIST)"
	"$(PYTHON)" -m build --wheel --outdir "$(DIST)" clients/python

test-dist: dist
	scripts/test-dist "$(DIST)"

# BESIDE is a command to run while the tests wait.
test:
	@scripts/install test
	cargo build --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc
	GEC_PYTHON="$(PYTHON)" scripts/test $(BESIDE)
	GEC_PYTHON="$(PYTHON)" GEC_TEST_STORE=postgres RUST_TEST_THREADS=4 scripts/with-postgres \
		cargo test --locked --workspace --no-fail-fast --test system --test verifier --test transparency -- $(ON_POSTGRES)

lint:
	@scripts/install test
	cargo fmt --all --check
	cargo fmt --manifest-path enclave/no-alloc/Cargo.toml --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	"$(PYTHON)" -m ruff check --no-cache .
	"$(PYTHON)" -m ruff format --no-cache --check .
	@# mypy refuses a folder that has no Python in it.
	for source in $(TYPED); do \
		[ -z "$$(find $$source -name '*.py')" ] || MYPYPATH=clients/python/src \
			"$(PYTHON)" -m mypy --strict --cache-dir target/mypy --exclude '/tests?/' $$source || exit; \
	done
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc -- -D warnings
	@# Nothing is linked, so naming a libFuzzer spares us building it.
	CUSTOM_LIBFUZZER_PATH=/unused/libfuzzer.a \
		cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target --all-targets -- -D warnings
