#!/bin/sh
# Runs the named fuzz targets, or all of them, in turn. `make fuzz` prepares for it.
#
# schlep has no unsafe code, so no sanitizer is used and stable Rust is enough.
set -eu
cd "$(dirname "$0")/.."
PATH=$SCHLEP_TOOLS/bin:$PATH

# shellcheck disable=SC2046 # A list of names.
[ $# -gt 0 ] || set -- $(cargo fuzz list)
failed=
for target; do
    # New inputs go to the first directory, so the seeds stay as they are.
    inputs=fuzz/corpus/$target
    mkdir -p "$inputs"
    [ -d "fuzz/seeds/$target" ] && inputs="$inputs fuzz/seeds/$target"
    # shellcheck disable=SC2086 # A list of directories.
    cargo fuzz run --sanitizer none --release --codegen-units 16 "$target" $inputs -- \
        -max_total_time="$FUZZ_SECONDS" -max_len=4096 -timeout=20 -dict=fuzz/words.dict \
        -len_control=0 -print_final_stats=1 || failed="$failed $target"
done
[ -z "$failed" ] || { echo "fuzz.sh: failed:$failed; see above, and fuzz/artifacts" >&2; exit 1; }
