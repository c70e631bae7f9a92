# The few commands that a person needs. `make help` lists them.

CARGO ?= cargo
export SCHLEP_TOOLS ?= $(CURDIR)/target/tools
TOOLS := $(SCHLEP_TOOLS)/bin

# $(call sources,PATTERN): the project's own files with such a name.
sources = $(shell find . \( -name target -o -name .git \) -prune -o -name '$(1)' -print)

.PHONY: build help test lint

build: ## Build target/release/schlep
	$(CARGO) build --release --locked

help: ## List these commands
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

test: lint ## Run every check and test, fetching the tools that they need
	$(CARGO) test --locked --no-fail-fast
	$(CARGO) test --locked --no-default-features --lib
	python3 -m unittest experiments.test_analysis

lint: ## Check formatting, lints and types
	scripts/tools.sh ruff mypy shellcheck
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) check --locked --no-default-features
	"$(TOOLS)/shellcheck" .ci/run $(call sources,*.sh)
	"$(TOOLS)/ruff" check .
	"$(TOOLS)/ruff" format --check .
	$(if $(call sources,*.py),"$(TOOLS)/mypy" --strict $(call sources,*.py))

# The harness only makes system calls, so it is built unoptimised. That also keeps the features of
# the dev-dependencies out of the binary under test.
.PHONY: bench
bench: $(if $(SCHLEP_BIN),,build) ## Compare speed and memory with other tunnels (ONLY='quick bulk')
	scripts/tools.sh obfs4proxy shadowsocks-rust socat
	SCHLEP_BIN="$(or $(SCHLEP_BIN),$(CURDIR)/target/release/schlep)" \
		$(CARGO) bench --locked --profile dev --bench compare -- $(ONLY)

.PHONY: experiments
experiments: $(if $(SCHLEP_BIN),,build) ## Repeat the paper's experiments (ONLY='--quick flips')
	scripts/tools.sh obfs4proxy shadowsocks-libev
	SCHLEP_BIN="$(or $(SCHLEP_BIN),$(CURDIR)/target/release/schlep)" python3 -m experiments $(ONLY)
