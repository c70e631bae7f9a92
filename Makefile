# The few commands that a person needs. `make help` lists them.

CARGO ?= cargo
export SCHLEP_TOOLS ?= $(CURDIR)/target/tools
TOOLS := $(SCHLEP_TOOLS)/bin
BUILD := $(or $(CARGO_TARGET_DIR),target)
BINARY := $(BUILD)/release/schlep
PREFIX ?= /usr/local

# $(call sources,PATTERN): the project's own files with such a name.
sources = $(shell find . \( -name target -o -name .git \) -prune -o -name '$(1)' -print)

.PHONY: build help demo test lint install deb test-install

build: ## Build target/release/schlep
	$(CARGO) build --release --locked
	@touch "$(BINARY)"

# A rule for the file, so that `make && sudo make install` never runs cargo as root.
$(BINARY): Cargo.toml Cargo.lock $(shell find src -type f)
	$(MAKE) build

help: ## List these commands
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

demo: ## Fetch a file through schlep on a private Tor network
	scripts/tools.sh tor
	$(CARGO) build --locked --bin schlep --example demo
	@scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && trap 'exit 130' INT TERM && \
		TMPDIR=$$scratch "$(BUILD)/debug/examples/demo" "$(BUILD)/debug/schlep"

test: lint ## Run every check and test, fetching the tools that they need
	$(CARGO) test --locked --no-fail-fast
	@# Unoptimised, the pure-Rust cipher would make the exhaustive tests take half an hour.
	$(CARGO) test --locked --no-default-features --lib --config profile.test.package.schlep.opt-level=1
	"$(TOOLS)/python-science" -m unittest experiments.test_analysis experiments.test_censor

lint: ## Check formatting, lints and types
	scripts/tools.sh ruff mypy shellcheck python-science
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) check --locked --no-default-features
	"$(TOOLS)/shellcheck" .ci/run $(call sources,*.sh)
	"$(TOOLS)/ruff" check .
	"$(TOOLS)/ruff" format --check .
	$(if $(call sources,*.py),"$(TOOLS)/mypy" --strict \
		--python-executable "$(TOOLS)/python-science" $(call sources,*.py))

install: $(BINARY) ## Install the binary, man pages, completions and unit (PREFIX, DESTDIR)
	packaging/install.sh "$(BINARY)" "$(PREFIX)" "$(DESTDIR)"

deb: build ## Build a Debian package in target/
	rm -rf "$(BUILD)/deb"
	$(MAKE) install PREFIX=/usr DESTDIR="$(BUILD)/deb"
	packaging/deb.sh "$(BUILD)/deb" "$(BUILD)"

test-install: ## Check that each way to install gives a working binary
	scripts/test-install.sh

# The harness only makes system calls, so it is built unoptimised. That also keeps the features of
# the dev-dependencies out of the binary under test. Without the history, it leaves the release out.
LAST_RELEASE = $(lastword $(shell sed 's/\#.*//' tests/releases.txt))
BUILT_RELEASE = $$(tree=$$(scripts/old-release.sh $(LAST_RELEASE) release) && echo "$$tree/release/schlep")
.PHONY: bench
bench: $(if $(SCHLEP_BIN),,build) ## Compare speed and memory with other tunnels (ONLY='quick bulk')
	scripts/tools.sh obfs4proxy shadowsocks-rust socat
	SCHLEP_BIN="$(or $(SCHLEP_BIN),$(abspath $(BINARY)))" \
		SCHLEP_RELEASE_BIN="$(or $(SCHLEP_RELEASE_BIN),$(BUILT_RELEASE))" \
		$(CARGO) bench --locked --profile dev --bench compare -- $(ONLY)

.PHONY: experiments
experiments: $(if $(SCHLEP_BIN),,build) ## Repeat the paper's experiments (ONLY='--quick flips')
	scripts/tools.sh obfs4proxy shadowsocks-libev socat ip python-science
	SCHLEP_BIN="$(or $(SCHLEP_BIN),$(abspath $(BINARY)))" \
		"$(TOOLS)/python-science" -m experiments $(ONLY)

.PHONY: fuzz lint-fuzz
FUZZ_SECONDS ?= 120
fuzz: fuzz/Cargo.toml fuzz/Cargo.lock ## Fuzz each parser in turn (TARGET='socks options' FUZZ_SECONDS=600)
	scripts/tools.sh cargo-fuzz
	FUZZ_SECONDS=$(FUZZ_SECONDS) scripts/fuzz.sh $(TARGET)

lint: lint-fuzz
lint-fuzz: fuzz/Cargo.toml fuzz/Cargo.lock
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir "$(or $(CARGO_TARGET_DIR),target)" \
		-- -D warnings

fuzz/Cargo.toml: fuzz/manifest.toml
	cp fuzz/manifest.toml $@

# The fuzzers get the versions that schlep ships with.
fuzz/Cargo.lock: Cargo.lock
	cp Cargo.lock $@

.PHONY: test-compat
test-compat: ## Hold this tree to the releases in tests/releases.txt
	scripts/test-compat.sh

.PHONY: dist test-dist check-targets model
dist: ## Build the archives for Windows and Linux, and the package, in target/dist
	packaging/dist.sh

test-dist: dist ## Run them, under Wine and QEMU (ONLY='linux-arm64 windows-suite')
	scripts/test-dist.sh $(ONLY)

# Without ring, which would need a C compiler for each.
check-targets: ## Check that schlep compiles for Windows, Linux, Android and macOS
	for target in x86_64-pc-windows-gnu x86_64-unknown-linux-musl aarch64-unknown-linux-gnu \
		aarch64-linux-android aarch64-apple-darwin; do \
		scripts/cross.sh $$target check --no-default-features || exit; \
	done

model: ## Search for attacks on the handshakes with Verifpal (SESSIONS=2)
	scripts/tools.sh python3 verifpal
	"$(TOOLS)/python3" model/run.py "$(TOOLS)/verifpal" $(SESSIONS)
