#!/bin/sh
# usage: scripts/test-dist.sh [PART...]
# Runs what `make dist` built. The parts are linux-x86_64, linux-arm64, windows-x86_64, and
# windows-suite, which is the project's own tests built for Windows.
set -eu
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- linux-x86_64 linux-arm64 windows-x86_64 windows-suite
windows=x86_64-pc-windows-gnu

# All that needs the network comes first. The rest has only loopback, so Wine can reach nothing.
if [ -z "${SCHLEP_UNPLUGGED:-}" ]; then
    scripts/tools.sh ip tor tor-gencert unzip qemu-arm64 wine mingw-gcc
    [ "$*" = windows-suite ] || cargo test --locked --no-run --test interop --test real
    case $* in *windows-suite*) scripts/cross.sh $windows test --no-run --tests ;; esac
    SCHLEP_UNPLUGGED=1 CARGO_NET_OFFLINE=true exec unshare --map-root-user --net scripts/test-dist.sh "$@"
fi

bin=$(cd "${SCHLEP_TOOLS:-target/tools}/bin" && pwd)
dist=${CARGO_TARGET_DIR:-target}/dist
"$bin/ip" link set lo up
work=$(mktemp -d)
export WINEPREFIX="$work/wine" SCHLEP_PEER="$work/peer"
trap '[ ! -d "$WINEPREFIX" ] || "$bin/wineserver" -k || true; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

start_wine() {
    [ -d "$WINEPREFIX" ] && return
    mkdir "$WINEPREFIX"
    # It stays, so that no test's pipes are inherited by Wine's services.
    "$bin/wineserver" --persistent
    "$bin/wine" wineboot --init
    "$bin/wine" winecfg -v win10
    "$bin/mingw-gcc" -shared -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll" \
        tests/wine/prng.c -ladvapi32
}

# as_peer SYSTEM BINARY [EMULATOR]: unpacks that archive, and tests its binary against the native one.
as_peer() {
    (cd "$dist" && sha256sum --check --quiet SHA256SUMS)
    for archive in "$dist"/schlep-*-"$1".*; do break; done
    case $archive in
    *.zip) "$bin/unzip" -q "$archive" -d "$work" ;;
    *) tar -xzf "$archive" -C "$work" ;;
    esac
    folder=$(echo "$work"/schlep-*-"$1")
    for file in README.md LICENSE-MIT LICENSE-APACHE LICENSE-THIRD-PARTY torrc-examples/client.torrc; do
        [ -s "$folder/$file" ] || { echo "test-dist: $archive lacks $file" >&2; exit 1; }
    done
    # The tests clear the environment, as a parent may.
    printf '#!/bin/sh\nWINEPREFIX="%s" exec %s "%s" "$@"\n' \
        "$WINEPREFIX" "${3:+\"$bin/$3\"}" "$folder/$2" >"$SCHLEP_PEER"
    chmod +x "$SCHLEP_PEER"
    cargo test --locked --test interop -- --ignored
}

for part; do
    echo "test-dist: $part"
    case $part in
    linux-x86_64)
        as_peer "$part" schlep
        dpkg-deb --extract "$dist"/schlep_*.deb "$work/deb"
        cmp "$work/deb/usr/bin/schlep" "$folder/schlep"
        if readelf --program-headers "$folder/schlep" | grep interpreter; then exit 1; fi ;;
    linux-arm64) as_peer "$part" schlep qemu-arm64 ;;
    windows-x86_64)
        start_wine
        as_peer "$part" schlep.exe wine
        cargo test --locked --test real -- --ignored peer_as_its_transport ;;
    windows-suite)
        start_wine
        CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=$bin/wine \
            scripts/cross.sh $windows test --no-fail-fast --tests ;;
    *)
        echo "test-dist: no part is named $part" >&2
        exit 2 ;;
    esac
done
