#!/bin/sh
# Adds schlep to tor's AppArmor profile, and restarts what runs an older binary. The service is
# neither enabled nor started.
set -eu
[ "$1" = configure ] || [ "$1" = triggered ] || exit 0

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
[ "$1" = configure ] && [ -d /run/systemd/system ] || exit 0
systemctl daemon-reload || true
[ -n "${2:-}" ] || exit 0

# A reload of tor does not reach its transports. A tor that runs no schlep is left alone.
units=$(for process in /proc/[0-9]*; do
    case $(readlink "$process/exe" 2>/dev/null) in
    /usr/bin/schlep*' (deleted)') grep -Eos '/tor(@[^/]*)?\.service$' "$process/cgroup" | tr -d / ;;
    esac
done | sort -u)
for unit in schlep.service $units; do
    systemctl try-restart "$unit" || echo "schlep: could not restart $unit" >&2
done
