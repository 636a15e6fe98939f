# make            build the extension for the server that PG_CONFIG describes
# make install    install it there, under DESTDIR if set
# make uninstall  remove what `make install` installed
# make package    build a Debian package and a tarball for that server, in target/packages
# make demo       show it at work on a throw-away server
# make demo-shards  the same for a table that is sharded over three more
# make test       run every test; TEST=word runs only the server tests with that word in their name
# make test-all   the same, with the server tests on each major version of PostgreSQL
# make test-long  the tests that take minutes each; PART=name for one of them, ARGS='COUNT SEED' for generated queries
# make stress     five minutes of concurrent writes, DDL and crashes
# make bench      measure what docs/benchmarks.md and docs/experiments.md show; ARGS=--quick for a rough run, ARGS=section for one section
# make bench-plans  its sections on estimates and plans; STATS=folder adds STATS-CEB, and DUCKDB=program TPC-DS
# make bench-hunt   look for generated queries that run slower with the planner on; ARGS='COUNT SEED'
# make lint       check formatting and lints, and that no released SQL script has changed
# make deny       check the dependencies for advisories and licences, with cargo-deny
#
# PG=18, in place of PG_CONFIG, chooses a server by its major version, and fetches one if the system has none.

export PG_CONFIG ?= pg_config
export PROFILE ?= release
CARGO_TARGET_DIR ?= target

ifdef PG
PG_CONFIG := $(or $(shell scripts/find-server $(PG) $(CARGO_TARGET_DIR)/servers),$(error No server for PG=$(PG)))
endif

# Server tests spend much of their time waiting for the background worker, so they outnumber the cores.
TEST_THREADS ?= 4

MAJOR := $(shell $(PG_CONFIG) --version 2>/dev/null | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
PKGLIBDIR = $(DESTDIR)$(shell $(PG_CONFIG) --pkglibdir)
EXTENSIONDIR = $(DESTDIR)$(shell $(PG_CONFIG) --sharedir)/extension
FOR_SERVER = --package pg_livesample --no-default-features --features pg$(MAJOR)
export PGRX_PG_CONFIG_PATH := $(shell command -v $(PG_CONFIG))

# Make, not cargo, decides whether this copy is current, so that `sudo make install` needs no Rust toolchain.
LIBRARY := $(CARGO_TARGET_DIR)/pg$(MAJOR)-$(PROFILE)/pg_livesample.so
SOURCES := build.rs layout.ld Cargo.toml Cargo.lock core/Cargo.toml pg/Cargo.toml $(shell find src core/src pg/src)

SERVER_TESTS = skips=$$(scripts/skipped-tests) && \
	cargo test --package livesample-tests --test server --test upgrade -- --test-threads $(TEST_THREADS) $$skips

# Leaves the library as it was built, for the server of the same major version that has no assertions.
WITH_ASSERTIONS = PG_CONFIG=$$(scripts/build-server $(MAJOR) $(CARGO_TARGET_DIR)/servers) && unset PG MAKEFLAGS

LONG_TESTS := results work time answers sqlsmith cassert suites valgrind
PART ?= $(LONG_TESTS)

.PHONY: test-packages test-extensions test-long $(LONG_TESTS:%=test-long-%)
.PHONY: all install uninstall package demo demo-shards test test-server test-all stress bench bench-plans bench-hunt lint deny clean prerequisites server

all: $(LIBRARY)

$(LIBRARY): $(SOURCES)
	@scripts/prerequisites build
	cargo build --profile $(PROFILE) $(FOR_SERVER)
	install -D $(CARGO_TARGET_DIR)/$(PROFILE:dev=debug)/libpg_livesample.so $@

install: $(LIBRARY)
	install -d '$(PKGLIBDIR)' '$(EXTENSIONDIR)'
	install -m 755 $(LIBRARY) '$(PKGLIBDIR)'
	install -m 644 pg_livesample.control sql/*.sql '$(EXTENSIONDIR)'

uninstall:
	rm -f '$(PKGLIBDIR)/pg_livesample.so' '$(EXTENSIONDIR)/pg_livesample.control' '$(EXTENSIONDIR)'/pg_livesample--*.sql

package: $(LIBRARY)
	@scripts/package $(MAJOR) $(LIBRARY) $(CARGO_TARGET_DIR)/packages

prerequisites:
	@scripts/prerequisites run

# A second make, because the prerequisites may only just have brought pg_config.
server: prerequisites
	@$(MAKE) --no-print-directory --silent all

demo demo-shards stress: server
	@cargo run --quiet --package livesample-tests --bin $@ -- $(ARGS)

bench: server
	@cargo run --quiet --release --package livesample-benches -- $(ARGS)

bench-plans: override ARGS += planning tpch tpcds stats-ceb
bench-plans: bench

bench-hunt: server
	@cargo run --quiet --package livesample-tests --bin generated -- time $(ARGS)

test: test-server
ifndef TEST
	cargo test --package livesample-core
	cargo test --package livesample-core --features shuttle --test shuttle
	cargo test --package livesample-benches
	cargo test --package livesample-tests --bin suites
endif

test-packages:
	@scripts/need sqlsmith

# For the system's server. Without them the tests that need them are skipped.
test-extensions:
	@scripts/need postgresql-$(MAJOR)-hypopg postgresql-$(MAJOR)-pgaudit postgresql-$(MAJOR)-postgis-3

test-server: server test-packages
	$(SERVER_TESTS) $(TEST)

test-all: test
	for major in $(filter-out $(MAJOR),15 16 17 18); do $(MAKE) test-server PG=$$major SHARD_PG_CONFIG=$(PGRX_PG_CONFIG_PATH) || exit; done

test-long:
	@$(MAKE) --no-print-directory --keep-going --jobs 1 $(PART:%=test-long-%)

test-long-sqlsmith: test-packages

test-long-results test-long-work test-long-time test-long-answers test-long-sqlsmith: server
	@cargo run --quiet --package livesample-tests --bin generated -- $(@:test-long-%=%) $(ARGS)

test-long-cassert: server
	$(WITH_ASSERTIONS) && $(SERVER_TESTS) $(TEST)

test-long-suites: server
	@$(WITH_ASSERTIONS) && cargo run --quiet --package livesample-tests --bin suites -- run $(CARGO_TARGET_DIR)/suites $(SETTINGS)

test-long-valgrind: server
	$(WITH_ASSERTIONS) && export VALGRIND=1 && $(SERVER_TESTS) $(or $(TEST),planner::)

lint:
	@scripts/prerequisites build
	@sha256sum --check --quiet sql/released.sha256 || { echo 'A released script never changes. Add to the newest one.'; false; }
	cargo fmt --all --check
	cargo clippy $(FOR_SERVER) -- -D warnings
	cargo clippy --workspace --exclude pg_livesample --exclude livesample-pg --all-targets -- -D warnings
	cargo clippy --package livesample-core --features shuttle --test shuttle -- -D warnings

DENY ?= advisories bans licenses sources

deny:
	cargo deny check $(DENY)

clean:
	cargo clean
