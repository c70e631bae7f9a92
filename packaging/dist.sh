#!/bin/sh
# Builds the archives and the Debian package into target/dist. One commit gives the same bytes
# wherever and whenever it is built, with the tools that BUILT-WITH.txt names.
set -eu
cd "$(dirname "$0")/.."
umask 022
export LC_ALL=C TZ=UTC
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}
export SOURCE_DATE_EPOCH
scripts/tools.sh zip
tools=$(cd "${SCHLEP_TOOLS:-target/tools}" && pwd)
# Cargo names the standard library's symbols after its path, which is relative only inside the checkout.
[ "$(cd "$tools" && pwd -P)" = "$(pwd -P)/target/tools" ] ||
    echo "dist: the sums will match no other build; unset SCHLEP_TOOLS, and let target be no link" >&2
mkdir -p "${CARGO_TARGET_DIR:-target}"
build=$(cd "${CARGO_TARGET_DIR:-target}" && pwd)
version=$(sed -n '1,/^version/s/^version = "\(.*\)"/\1/p' Cargo.toml)
dist=$build/dist stage=$build/dist-stage
rm -rf "$dist" "$stage"
mkdir -p "$dist" "$stage"

# notices TARGET PACKAGE...: the licences of the crates, and of Debian's libraries, in the binary.
notices() {
    cargo tree --locked --target "$1" --edges normal,no-proc-macro --prefix none --format '{p} {l}' |
        sed '1d; s/ (\*)$//' | sort -u | while read -r crate release licence; do
        printf '\n==== %s %s: %s\n\n' "$crate" "$release" "$licence"
        for folder in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate-${release#v}"; do break; done
        for file in "$folder"/LICEN[CS]E* "$folder"/COPY* "$folder"/NOTICE*; do
            [ ! -f "$file" ] || cat "$file"
        done
    done
    shift
    for package in rustc-web "$@"; do
        printf '\n==== %s\n\n' "$package"
        cat "$tools/cross/usr/share/doc/$package/copyright"
    done
}

# gather SYSTEM TARGET BINARY COMPILER PACKAGE...: fills the folder $name under $stage.
gather() {
    name=schlep-$version-$1 target=$2 binary=$3 compiler=$4
    shift 4
    scripts/cross.sh "$target" build --release
    mkdir -p "$stage/$name/docs" "$stage/$name/torrc-examples"
    install -m 755 "$build/cross/$target/release/$binary" "$stage/$name"
    install -m 644 README.md LICENSE-* "$stage/$name"
    install -m 644 docs/*.md docs/*.svg "$stage/$name/docs"
    notices "$target" "$@" >"$stage/$name/LICENSE-THIRD-PARTY"
    for tool in cross-rustc "$compiler"; do
        "$tools/bin/$tool" --version | head -n 1
    done >"$stage/$name/BUILT-WITH.txt"
}

pack_linux() {
    install -D -m 644 packaging/haproxy.cfg "$stage/$name/packaging/haproxy.cfg"
    for example in torrc-examples/*; do
        sed 's|/usr/bin/schlep|/usr/local/bin/schlep|' "$example" >"$stage/$name/$example"
    done
    tar -c -C "$stage" --format=ustar --sort=name --mtime="@$SOURCE_DATE_EPOCH" --owner=0 --group=0 \
        --numeric-owner -f "$dist/$name.tar" "$name"
    gzip -9n "$dist/$name.tar"
}

gather linux-x86_64 x86_64-unknown-linux-musl schlep musl-gcc musl libunwind-14-dev
pack_linux
# The static binary needs no particular C library, so one package serves every release.
packaging/install.sh "$stage/$name/schlep" /usr "$stage/deb"
install -m 644 "$stage/$name/LICENSE-THIRD-PARTY" "$stage/deb/usr/share/doc/schlep"
DEBFULLNAME='' DEBEMAIL='' packaging/deb.sh "$stage/deb" "$dist"

gather linux-arm64 aarch64-unknown-linux-gnu schlep arm64-gcc
pack_linux

gather windows-x86_64 x86_64-pc-windows-gnu schlep.exe mingw-gcc mingw-w64-common
for example in torrc-examples/*.torrc; do
    grep -q obfs4proxy "$example" && continue
    sed -e 's|/usr/bin/schlep|C:\\schlep\\schlep.exe|' \
        -e 's|/var/lib/tor/pt_state|%APPDATA%\\tor\\pt_state|' "$example" >"$stage/$name/$example"
done
cd "$stage"
find "$name" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
find "$name" -type f | sort | "$tools/bin/zip" -q -9 -X -@ "$dist/$name.zip"

cd "$dist"
sha256sum -- schlep* >SHA256SUMS
cat SHA256SUMS
