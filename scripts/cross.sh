#!/bin/sh
# usage: scripts/cross.sh TARGET COMMAND [ARGUMENT...]
# Runs a cargo command for another system, in target/cross. What it builds holds no path or time.
set -eu
cd "$(dirname "$0")/.."
target=$1 command=$2
shift 2
scripts/tools.sh cross-cargo
tools=$(cd "${SCHLEP_TOOLS:-target/tools}" && pwd -P)
mkdir -p "${CARGO_TARGET_DIR:-target}/cross"
build=$(cd "${CARGO_TARGET_DIR:-target}/cross" && pwd -P)
cargo_home=${CARGO_HOME:-$HOME/.cargo}

# flag FLAG...: passes each to rustc. The separator lets a path hold spaces.
flags=
flag() { for word; do flags=$flags${flags:+$(printf '\037')}$word; done; }

case $target in
*-windows-gnu) compiler=mingw-gcc ;;
*-linux-musl) compiler=musl-gcc ;;
aarch64-unknown-linux-gnu) compiler=arm64-gcc ;;
*) compiler= ;;
esac
# Even a check builds the standard library, which for Windows takes dlltool.
if [ "$command" != check ] || [ "$compiler" = mingw-gcc ]; then
    scripts/tools.sh "${compiler:?"there is no linker for $target"}"
    export TARGET_CC="$tools/bin/$compiler" TARGET_AR=ar
    flag "-Clinker=$TARGET_CC"
    case $compiler in
    mingw-gcc) flag "-Cdlltool=$tools/bin/mingw-dlltool" -Clink-arg=-Wl,--no-insert-timestamp ;;
    musl-gcc) flag -Ctarget-feature=+crt-static -Clink-self-contained=yes ;;
    esac
fi
[ "$command" != check ] || set -- --config 'profile.dev.package."*".opt-level=0' "$@"
flag "--remap-path-prefix=$build=/build" "--remap-path-prefix=$tools/cross/usr=/usr"

# The registries' folders are named after their addresses, and exist only after a fetch.
"$tools/bin/cross-cargo" fetch --locked --quiet --target "$target"
for registry in "$cargo_home"/registry/src/*; do flag "--remap-path-prefix=$registry=/crates"; done

CARGO_ENCODED_RUSTFLAGS=$flags CARGO_TARGET_DIR=$build exec "$tools/bin/cross-cargo" "$command" \
    --locked -Zbuild-std --target "$target" "$@"
