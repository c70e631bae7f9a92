#!/bin/sh
# Adds schlep to tor's AppArmor profile. The service is neither enabled nor started.
set -eu
[ "$1" = configure ] || exit 0

root=${DPKG_ROOT:-}
# tor's package keeps this file if it exists, so the order of installation does not matter.
rules=$root/etc/apparmor.d/local/system_tor
include='include if exists <abstractions/tor-schlep>'
mkdir -p "${rules%/*}"
if ! grep -qsxF "$include" "$rules"; then
    # The operator's last line may lack its end.
    if [ -s "$rules" ] && [ -n "$(tail -c 1 "$rules")" ]; then echo >>"$rules"; fi
    echo "$include" >>"$rules"
fi

[ -z "$root" ] || exit 0
if [ -f /etc/apparmor.d/system_tor ] && aa-enabled --quiet 2>/dev/null; then
    apparmor_parser --replace --skip-read-cache --write-cache /etc/apparmor.d/system_tor ||
        echo "schlep: could not reload tor's AppArmor profile" >&2
fi
if [ -d /run/systemd/system ]; then systemctl daemon-reload || true; fi
