#!/bin/sh
# Keys are left in place even by a purge: every Bridge line that was handed out depends on them.
set -eu
rules=${DPKG_ROOT:-}/etc/apparmor.d/local/system_tor
if [ "$1" = purge ] && [ -f "$rules" ]; then
    sed -i '\|^include if exists <abstractions/tor-schlep>$|d' "$rules"
fi
