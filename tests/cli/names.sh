#!/bin/bash
# Runs in namespaces of its own, in which a hosts file is the only resolver and nothing outlives it.
set -eu

echo 'hosts: files' > nsswitch.conf
: > hosts
mount --bind nsswitch.conf /etc/nsswitch.conf
mount --bind hosts /etc/hosts
"$IP" link set lo up
# An IPv6 network in which packets vanish without an error.
"$IP" link add void type veth peer name beyond
"$IP" link set void up
"$IP" link set beyond up
"$IP" address add 2001:db8::1/64 dev void nodad
"$IP" neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev void
"$IP" address add 192.0.2.1/32 dev lo

eventually() {
    for _ in $(seq 900); do
        if "$@"; then return; fi
        sleep 0.2
    done
    echo "never: $*" >&2
    exit 1
}
echoes() { [ "$(echo ping | "$SOCAT" -t 2 - UDP:127.0.0.1:5000)" = ping ]; }
serve() {
    : > line
    "$SCHLEP" server --state state "$@" > line &
    bridge=$!
    eventually test -s line
}

echo "An address that leads nowhere does not use up the time limit."
printf '2001:db8::2 bridge.test\n192.0.2.1 bridge.test\n' > hosts
"$SOCAT" TCP-LISTEN:22,fork,bind=127.0.0.1 PIPE &
eventually grep -q ':0016 00000000:0000 0A' /proc/net/tcp
serve --listen 192.0.2.1:443 --forward 22 --public-address bridge.test
[ "$(getent ahosts bridge.test | head -c 11)" = 2001:db8::2 ]
"$SCHLEP" check --timeout 10m --line-file line &
checking=$!
(sleep 100 && kill "$checking") &
wait "$checking"

echo "Names that do not resolve yet end neither side."
: > hosts
"$SOCAT" UDP-RECVFROM:53,fork,bind=127.0.0.1 PIPE &
udp=(--udp --forward service.test:53 --public-address bridge.test)
serve --listen 127.0.0.2:443 "${udp[@]}"
"$SCHLEP" client --udp --listen 5000 "$(cat line)" &
sleep 1
if echoes; then exit 1; fi
printf '127.0.0.2 bridge.test\n127.0.0.1 service.test\n' > hosts
eventually echoes

echo "The client follows its bridge to a new address."
kill "$bridge"
wait "$bridge"
printf '127.0.0.3 bridge.test\n127.0.0.1 service.test\n' > hosts
serve --listen 127.0.0.3:443 "${udp[@]}"
eventually echoes
