#!/bin/sh
# Checks that each way to install gives a binary that carries traffic outside the checkout.
# `cargo install --git` sees only what is committed.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD
# One build directory for all, so that the dependencies compile once.
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$checkout/target}"
export SCHLEP_TOOLS="${SCHLEP_TOOLS:-$checkout/target/tools}"
scripts/tools.sh socat apparmor_parser
work=$(mktemp -d)
pids=
# shellcheck disable=SC2086 # A list of process ids.
trap 'kill $pids 2>/dev/null || true; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

fail() {
    echo "test-install: $*" >&2
    exit 1
}

# wait_for TEXT FILE: prints the line that holds TEXT.
wait_for() {
    for _ in $(seq 300); do
        grep -s "$1" "$2" && return
        sleep 0.2
    done
    fail "no '$1' in: $(cat "$2")"
}

# carries NAME BINARY: sends a file through a tunnel to an echo server, and compares what returns.
carries() {
    cd "$work"
    "$2" server --listen 127.0.0.1:0 --forward "$echo_server" --state "$1.state" >"$1.line" &
    pids="$pids $!"
    wait_for '^Bridge schlep' "$1.line" >/dev/null
    "$2" client --stdio --line-file "$1.line" <sent >"$1.received"
    cmp sent "$1.received" || fail "$1: the file came back changed"
    echo "ok: $1"
    cd "$checkout"
}

head -c 1000000 /dev/urandom >"$work/sent"
"$SCHLEP_TOOLS/bin/socat" -d -d -t 60 TCP4-LISTEN:0,bind=127.0.0.1,fork EXEC:cat 2>"$work/socat" &
pids=$!
echo_server=$(wait_for 'listening on' "$work/socat")
echo_server=${echo_server##* }

cargo install --locked --root "$work/path" --path .
carries path "$work/path/bin/schlep"

make deb
version=$("$work/path/bin/schlep" --version | cut -d' ' -f2)
root=$work/deb
mkdir -p "$root/var/lib/dpkg"
dpkg() {
    PATH=$PATH:/usr/sbin:/sbin command dpkg --root="$root" --log="$work/dpkg.log" \
        --force-depends,not-root,script-chrootless "$@"
}
dpkg --install "$CARGO_TARGET_DIR/schlep_${version}_$(dpkg --print-architecture).deb"
carries deb "$root/usr/bin/schlep"
zgrep -q forward "$root/usr/share/man/man1/schlep-server.1.gz" || fail "no man page"
bash -n "$root/usr/share/bash-completion/completions/schlep"
printf '@{PROC}=/proc/\n@{pid}=[0-9]*\nprofile t {\ninclude <local/system_tor>\n}\n' >"$work/profile"
"$SCHLEP_TOOLS/bin/apparmor_parser" --skip-kernel-load --skip-cache --debug \
    --Include "$root/etc/apparmor.d" "$work/profile" | grep -q 'bin/schlep' ||
    fail "the AppArmor rule does not reach tor's profile"
# stand_in NAME: installs $work/NAME as a package.
stand_in() {
    mkdir -p "$work/$1/DEBIAN"
    printf 'Package: %s\nVersion: 99\nArchitecture: all\nMaintainer: none\nDescription: none\n' "$1" \
        >"$work/$1/DEBIAN/control"
    dpkg-deb --root-owner-group --build "$work/$1" "$work/$1.deb"
    dpkg --install "$work/$1.deb"
}
# dpkg runs no trigger of a package that lacks what it depends on.
stand_in libc6
stand_in libgcc-s1
mkdir -p "$work/tor/etc/apparmor.d" "$work/tor/DEBIAN"
echo /etc/apparmor.d/system_tor >"$work/tor/DEBIAN/conffiles"
touch "$work/tor/etc/apparmor.d/system_tor"
stand_in tor
dpkg --purge tor
# The real tor's purge does this.
rm "$root/etc/apparmor.d/local/system_tor"
stand_in tor
grep -q schlep "$root/etc/apparmor.d/local/system_tor" || fail "tor came back without the rule"
dpkg --purge schlep
if grep schlep "$root/etc/apparmor.d/local/system_tor"; then fail "a purge left the rule"; fi

# Cargo would otherwise take the checkout's binary for this one's, and build nothing.
cargo clean --release --package schlep
cargo install --locked --root "$work/git" --git "file://$checkout" --rev "$(git rev-parse HEAD)"
carries git "$work/git/bin/schlep"

cargo package --locked --allow-dirty --no-verify
tar -xzf "$CARGO_TARGET_DIR/package/schlep-$version.crate" -C "$work"
cargo install --locked --root "$work/crate" --path "$work/schlep-$version"
carries crate "$work/crate/bin/schlep"
