#!/bin/sh
# Runs three switches in a ring, and has the host on port 1 of each send to the next host every second.
# The dummy datapath forwards in user space, so this needs no kernel module, no device and no privilege.
# Usage: switches.sh HOST:PORT, the proxy's address, with $OVS_RUNDIR and $OVS_DBDIR naming a scratch folder.
set -eu

proxy=$1
PATH=$PATH:/usr/local/sbin:/usr/sbin
daemons=''
# shellcheck disable=SC2086 # one word a process
trap 'kill $daemons 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM

vsctl() { ovs-vsctl -vsyslog:off --timeout=60 "$@"; }

add_port() { # SWITCH NUMBER [OPTION]
    vsctl add-port "$1" "$1-$2" -- set Interface "$1-$2" type=dummy "ofport_request=$2" ${3:+"options:$3"}
}

send() { # FROM TO
    ovs-appctl -vsyslog:off netdev-dummy/receive "s$1-1" \
        "eth(src=02:00:00:00:00:0$1,dst=02:00:00:00:00:0$2),eth_type(0x0800),
        ipv4(src=10.0.0.$1,dst=10.0.0.$2,proto=1,tos=0,ttl=64,frag=no),icmp(type=8,code=0)"
}

# A container that is started again still has the files of its last run.
mkdir -p "$OVS_RUNDIR" "$OVS_DBDIR"
rm -f "$OVS_DBDIR/conf.db" "$OVS_RUNDIR/ovs-vswitchd.pid"
ovsdb-tool -vsyslog:off create
ovsdb-server -vsyslog:off --remote="punix:$OVS_RUNDIR/db.sock" &
daemons=$!
vsctl --retry --no-wait init -- set Open_vSwitch . other_config:n-revalidator-threads=1
ovs-vswitchd -vsyslog:off --pidfile --enable-dummy --disable-system --disable-system-route &
daemons="$daemons $!"

for n in 1 2 3; do
    vsctl add-br "s$n" -- set Bridge "s$n" datapath_type=dummy fail_mode=secure \
        "other_config:datapath-id=000000000000000$n" other_config:disable-in-band=true
    add_port "s$n" 1
    add_port "s$n" 2 "pstream=punix:$OVS_RUNDIR/cable$n"
done
for n in 1 2 3; do
    add_port "s$((n % 3 + 1))" 3 "stream=unix:$OVS_RUNDIR/cable$n"
done

# The proxy's container may come back at another address. If a daemon ends, `send` fails and so does this.
known=''
while :; do
    address=$(getent ahostsv4 "${proxy%:*}" | sed -n '1s/ .*//p')
    if [ -n "$address" ] && [ "$address" != "$known" ]; then
        for n in 1 2 3; do
            vsctl set-controller "s$n" "tcp:$address:${proxy##*:}" -- set Controller "s$n" max_backoff=1000
        done
        known=$address
    fi
    for n in 1 2 3; do
        send "$n" "$((n % 3 + 1))"
    done
    sleep 1
done
