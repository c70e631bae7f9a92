#!/bin/sh
# usage: wireguard.sh SCHLEP TOOLS
#
# Follows the recipe of docs/udp.md between two network namespaces that a 1,500-byte link joins,
# over IPv6 and over IPv4. programs.rs runs it in namespaces of its own, so it leaves nothing behind.
set -eu
[ $$ = 1 ] || { echo "run this through: cargo test --test udp wireguard" >&2; exit 2; }
schlep=$1
PATH=$2:$PATH
mount -t tmpfs tmpfs /run
cd /run
umask 077

on() { ip netns exec "$@"; }

retry() {
    for _ in $(seq 900); do
        if "$@"; then return; fi
        sleep 0.2
    done
    return 1
}

transfer() { on client timeout 60 iperf3 --connect-timeout 2000 -c 10.9.0.1 "$@" >iperf.log; }

ip netns add server
ip netns add client
ip link add wire netns server type veth peer wire netns client
for side in server:1 client:2; do
    host=${side%:*} number=${side#*:}
    on "$host" ip link set lo up
    on "$host" ip link set wire up mtu 1500
    on "$host" ip address add "192.0.2.$number/24" dev wire
    on "$host" ip address add "2001:db8::$number/64" dev wire nodad
    on "$host" wireguard-go --foreground "wg-$host" >/dev/null 2>&1 &
    retry test -S "/run/wireguard/wg-$host.sock"
    wg genkey | tee "$host.key" | wg pubkey >"$host.pub"
    on "$host" ip address add "10.9.0.$number/24" dev "wg-$host"
    on "$host" ip link set "wg-$host" up
done
on server wg set wg-server private-key server.key listen-port 51820 \
    peer "$(cat client.pub)" allowed-ips 10.9.0.2/32
on server iperf3 --server --bind 10.9.0.1 >/dev/null 2>&1 &
on server "$schlep" server --udp --listen 8443 --forward 127.0.0.1:51820 --state state \
    --public-address 192.0.2.1 >line &
retry grep -q cert= line

# The first is the largest MTU that fits, and the second is the recipe's.
for run in "51821 1371 [2001:db8::1]" "51822 1280 192.0.2.1"; do
    port=${run%% *} bridge=${run##* } mtu=${run#* }
    on client "$schlep" client --udp --listen "$port" "$(sed "s/192.0.2.1/$bridge/" line)" 2>>client.log &
    on client wg set wg-client private-key client.key \
        peer "$(cat server.pub)" allowed-ips 10.9.0.1/32 endpoint "127.0.0.1:$port"
    on server ip link set wg-server mtu "${mtu% *}"
    on client ip link set wg-client mtu "${mtu% *}"
    retry transfer --bytes 4M
    retry transfer --bytes 4M --reverse
done

on client ip address del 192.0.2.2/24 dev wire
on client ip address add 192.0.2.3/24 dev wire
retry transfer --bytes 1M

for host in server client; do
    on "$host" grep -Eq '^Ip6FragCreates\s+0$' /proc/net/snmp6
    # shellcheck disable=SC2016 # The fields are awk's.
    on "$host" awk '$1 == "Ip:" { if (at) exit $at; for (i = 1; i <= NF; i++) if ($i == "FragCreates") at = i }' /proc/net/snmp
done
if grep "too large" client.log; then exit 1; fi
echo "all passed"
