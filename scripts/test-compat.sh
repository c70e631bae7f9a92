#!/bin/sh
# Builds each release in tests/releases.txt from the history, and holds this tree to what it promised.
set -eu
cd "$(dirname "$0")/.."
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
scripts/tools.sh python3
python=${SCHLEP_TOOLS:-target/tools}/bin/python3
commits=$(sed 's/#.*//' tests/releases.txt)
# First, so that a checkout without history is told at once.
for commit in $commits; do scripts/old-release.sh "$commit" debug >/dev/null; done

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
    tree=$(scripts/old-release.sh "$commit" debug)
    name=${tree##*/}
    describe "$tree" "$name"
    "$python" tests/interface/compare.py "$releases/$name.json" "$releases/current.json"
    SCHLEP_PEER=$tree/debug/schlep cargo test --locked --test interop -- --ignored
done
