# Each target first installs what it lacks, and says what that is.

OUT ?= demo-out
DIST ?= target/dist
PYTHON := $(CURDIR)/target/python/bin/python
TYPED := clients/python/src tests/bench tests/scenarios/python_client.py examples
# The tests that are run a second time, on PostgreSQL. Set it empty for all that use a store.
ON_POSTGRES ?= api:: crashes:: operations:: durability:: privacy::expiry privacy::no_file witness:: orders:: recovery:: attestation:: service::

.PHONY: demo build optimised guest-alone test test-snp-firmware lint bench dist test-dist release test-release trusted-base typescript-packages

demo: build
	@if [ -e "$(OUT)" ]; then mv -v --backup=numbered -T "$(OUT)" "$(OUT).old"; fi
	target/release/gec demo --out "$(OUT)"

build:
	scripts/build quick

optimised:
	scripts/build release

bench: optimised
	tests/bench/run

trusted-base:
	@scripts/trusted-base

dist: optimised
	@scripts/install dist
	packaging/deb target/release "$(DIST)"
	scripts/web "$(DIST)/gec-verify.html"
	"$(PYTHON)" -m build --wheel --outdir "$(DIST)" clients/python

test-dist: dist
	scripts/test-dist "$(DIST)"

release: OUT = target/gec-release
release:
	@scripts/install release
	scripts/release $(if $(INPUTS),--inputs "$(INPUTS)") "$(OUT)"

test-release:
	@scripts/install release
	scripts/test-release

# The guest for the tests, from a copy that holds nothing but enclave/ and records/.
guest-alone:
	rm -rf target/guest/source && mkdir -p target/guest/source
	cp -a enclave records target/guest/source
	cargo build --locked --manifest-path target/guest/source/enclave/guest/Cargo.toml --target-dir target/guest

test-snp-firmware: guest-alone
	scripts/snp-firmware target/snp-firmware.fd
	scripts/simulated-chip target/simulated-chip
	GEC_SNP_FIRMWARE="$(CURDIR)/target/snp-firmware.fd" GEC_SIMULATED_CHIP="$(CURDIR)/target/simulated-chip" \
		GEC_GUEST="$(CURDIR)/target/guest/debug/gec-enclave" cargo test --locked --workspace --test runtime -- rehearsal

# BESIDE is a command to run while the tests wait.
test:
	@scripts/install test
	cargo build --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc
	$(MAKE) guest-alone
	GEC_PYTHON="$(PYTHON)" GEC_GUEST="$(CURDIR)/target/guest/debug/gec-enclave" scripts/test $(BESIDE)
	GEC_PYTHON="$(PYTHON)" GEC_TEST_STORE=postgres RUST_TEST_THREADS=4 scripts/with-postgres \
		cargo test --locked --workspace --no-fail-fast --test system --test verifier --test transparency -- $(ON_POSTGRES)

# It takes Node 20 or later.
typescript-packages: clients/typescript/node_modules/.package-lock.json
clients/typescript/node_modules/.package-lock.json: clients/typescript/package-lock.json
	npm ci --prefix clients/typescript --ignore-scripts --no-audit --no-fund --loglevel error

lint: typescript-packages
	@scripts/install test
	scripts/trusted-base --check
	cargo fmt --all --check
	cargo fmt --manifest-path enclave/no-alloc/Cargo.toml --check
	cargo fmt --manifest-path tests/fuzz/Cargo.toml --check
	"$(PYTHON)" -m ruff check --no-cache .
	"$(PYTHON)" -m ruff format --no-cache --check .
	for source in $(TYPED); do \
		MYPYPATH=clients/python/src "$(PYTHON)" -m mypy --config-file clients/python/pyproject.toml --cache-dir target/mypy $$source || exit; \
	done
	npm --prefix clients/typescript run --silent lint
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --manifest-path enclave/no-alloc/Cargo.toml --target-dir target/no-alloc -- -D warnings
	@# Nothing is linked, so naming a libFuzzer spares us building it.
	CUSTOM_LIBFUZZER_PATH=/unused/libfuzzer.a \
		cargo clippy --locked --manifest-path tests/fuzz/Cargo.toml --target-dir target --all-targets -- -D warnings
