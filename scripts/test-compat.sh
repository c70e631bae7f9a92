#!/bin/sh
# Builds each release in tests/releases.txt from the history, and holds this tree to what it promised.
set -eu
cd "$(dirname "$0")/.."
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
scripts/tools.sh python3
python=${SCHLEP_TOOLS:-target/tools}/bin/python3
commits=$(sed 's/#.*//' tests/releases.txt)

for commit in $commits; do
    git cat-file -e "$commit^{commit}" 2>/dev/null && continue
    echo "test-compat: this checkout lacks the release $commit." >&2
    echo "Use a git clone with its history; 'git fetch --unshallow' completes a shallow one." >&2
    exit 1
done

mkdir -p "$CARGO_TARGET_DIR/releases"
releases=$(cd "$CARGO_TARGET_DIR/releases" && pwd)
CARGO_TARGET_DIR=${releases%/*}
# JSON output is unstable. Setting the variable for cargo would rebuild the dependencies.
printf '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n' >"$releases/rustdoc"
chmod +x "$releases/rustdoc"

# describe TREE NAME: leaves the interface of its library in releases/NAME.json.
describe() {
    rm -f "$CARGO_TARGET_DIR/doc/schlep.json"
    RUSTDOC=$releases/rustdoc cargo rustdoc --locked --lib --manifest-path "$1/Cargo.toml" -- \
        -Zunstable-options --output-format json --cap-lints allow
    mv "$CARGO_TARGET_DIR/doc/schlep.json" "$releases/$2.json"
}

"$python" -m unittest discover --start-directory tests/interface
describe . current
for commit in $commits; do
    name=schlep-$(printf %.7s "$commit")
    tree=$releases/$name
    if [ ! -e "$tree/bin/schlep" ]; then
        mkdir -p "$tree/bin"
        git archive "$commit" | tar -x -C "$tree"
        # It shares the built dependencies. Under one name, cargo would take either tree for the other.
        sed -i "s/^name = \"schlep\"\$/name = \"$name\"/" "$tree/Cargo.toml" "$tree/Cargo.lock"
        printf '\n[lib]\nname = "schlep"\n' >>"$tree/Cargo.toml"
        cargo build --locked --manifest-path "$tree/Cargo.toml"
        cp "$CARGO_TARGET_DIR/debug/$name" "$tree/bin/schlep"
    fi
    describe "$tree" "$name"
    "$python" tests/interface/compare.py "$releases/$name.json" "$releases/current.json"
    SCHLEP_PEER=$tree/bin/schlep cargo test --locked --test interop -- --ignored
done
