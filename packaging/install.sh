#!/bin/sh
# usage: packaging/install.sh BINARY PREFIX DESTDIR
set -eu
umask 022
top=$(dirname "$0")/..
binary=$1 prefix=$2 root=$3$2

# into FILE: writes standard input to FILE under the prefix.
into() {
    mkdir -p "$root/${1%/*}"
    cat >"$root/$1"
}

mkdir -p "$root/bin" "$root/share/doc/schlep/examples"
install -m 755 "$binary" "$root/bin/schlep"
"$binary" man "$root/share/man/man1"
"$binary" completions bash | into share/bash-completion/completions/schlep
"$binary" completions zsh | into share/zsh/site-functions/_schlep
"$binary" completions fish | into share/fish/vendor_completions.d/schlep.fish
sed "s|@BINDIR@|$prefix/bin|" "$top/packaging/schlep.service" |
    into lib/systemd/system/schlep.service
install -m 644 "$top"/docs/*.md "$root/share/doc/schlep"
install -m 644 "$top"/torrc-examples/* "$top/packaging/schlep.default" \
    "$top/packaging/tor-schlep.apparmor" "$top/packaging/haproxy.cfg" "$root/share/doc/schlep/examples"
