#!/bin/sh
# usage: scripts/old-release.sh COMMIT debug|release
# Builds that commit from the history, once, and prints the folder that holds it and PROFILE/schlep.
set -eu
cd "$(dirname "$0")/.."
commit=$1 profile=$2

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "This checkout lacks the release $commit." >&2
    echo "Use a git clone with its history; 'git fetch --unshallow' completes a shallow one." >&2
    exit 1
fi

mkdir -p "${CARGO_TARGET_DIR:=target}"
CARGO_TARGET_DIR=$(cd "$CARGO_TARGET_DIR" && pwd)
export CARGO_TARGET_DIR
name=schlep-$(printf %.7s "$commit")
tree=$CARGO_TARGET_DIR/releases/$name
if [ ! -e "$tree/$profile/schlep" ]; then
    mkdir -p "$tree/$profile"
    git archive "$commit" | tar -x -C "$tree"
    # It shares the built dependencies. Under one name, cargo would take either tree for the other.
    sed -i "s/^name = \"schlep\"\$/name = \"$name\"/" "$tree/Cargo.toml" "$tree/Cargo.lock"
    printf '\n[lib]\nname = "schlep"\n' >>"$tree/Cargo.toml"
    case $profile in release) set -- --release ;; *) set -- ;; esac
    cargo build --locked --manifest-path "$tree/Cargo.toml" "$@"
    cp "$CARGO_TARGET_DIR/$profile/$name" "$tree/$profile/schlep"
fi
echo "$tree"
