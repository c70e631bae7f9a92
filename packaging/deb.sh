#!/bin/sh
# usage: packaging/deb.sh TREE DIRECTORY
# Turns a tree that `make install PREFIX=/usr` filled into a Debian package in DIRECTORY.
set -eu
umask 022
here=$(dirname "$0")
tree=$1

install -Dm644 "$here/schlep.default" "$tree/etc/default/schlep"
install -Dm644 "$here/tor-schlep.apparmor" "$tree/etc/apparmor.d/abstractions/tor-schlep"
install -Dm644 "$here/../LICENSE-MIT" "$tree/usr/share/doc/schlep/copyright"
gzip -9n "$tree"/usr/share/man/man1/*.1
# Debian's zsh looks here.
mv "$tree/usr/share/zsh/site-functions" "$tree/usr/share/zsh/vendor-completions"

# du would give another size on another file system.
size=$(find "$tree" -type f -printf '%s\n' | awk '{ k += int(($1 + 1023) / 1024) } END { print k }')
for script in postinst prerm postrm; do
    install -Dm755 "$here/debian/$script.sh" "$tree/DEBIAN/$script"
done
install -m644 "$here/debian/triggers" "$tree/DEBIAN/triggers"
(cd "$tree" && find etc -type f | sed 's|^|/|' | sort) >"$tree/DEBIAN/conffiles"
(cd "$tree" && find usr -type f -exec md5sum {} + | sort -k 2) >"$tree/DEBIAN/md5sums"
cat >"$tree/DEBIAN/control" <<END
Package: schlep
Version: $("$tree/usr/bin/schlep" --version | cut -d' ' -f2)
Architecture: $(dpkg --print-architecture)
Maintainer: ${DEBFULLNAME:-The schlep contributors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: libc6 (>= $(getconf GNU_LIBC_VERSION | cut -d' ' -f2)), libgcc-s1
Suggests: tor
Section: net
Priority: optional
Description: fully encrypted pluggable transport for Tor
 Every byte that schlep sends looks random, every write has the size that a
 schedule chose, and a bridge stays silent towards anyone without its cert.
 It also tunnels TCP and UDP services without Tor.
END
readelf --dynamic "$tree/usr/bin/schlep" | grep -q NEEDED || sed -i '/^Depends/d' "$tree/DEBIAN/control"
chmod -R go+rX,go-w "$tree"
dpkg-deb --root-owner-group --build "$tree" "$2"
