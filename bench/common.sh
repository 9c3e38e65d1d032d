# shellcheck shell=bash
# What the benchmarks share: a release build, namespaces of their own, and a site of three nodes.
# They need root. SHARDVOL names another binary to measure.
set -euo pipefail

if [[ -z ${BENCH_DIR:-} ]]; then
    root=$(cd "$(dirname "$0")/.." && pwd)
    "$root/scripts/need" fio:fio jq:jq tc:iproute2 nft:nftables python3:python3 pgrep:procps
    if [[ -z ${SHARDVOL:-} ]]; then
        (cd "$root" && cargo build --quiet --release --bins --examples)
        SHARDVOL=$root/target/release/shardvol
    fi
    BENCH_DIR=$(mktemp -d "${TMPDIR:-/var/tmp}/shardvol-bench.XXXXXX")
    trap 'rm -rf --one-file-system "$BENCH_DIR"' EXIT
    export SHARDVOL BENCH_DIR
    # Every process and mount ends with these namespaces.
    unshare --net --mount --pid --fork --kill-child --mount-proc "$0" "$@"
    exit
fi

bench=$(cd "$(dirname "$0")" && pwd)
cd "$BENCH_DIR"
ip link set lo up
export SHARDVOL_CONFIG=$BENCH_DIR/node1/client

start_node() {
    ("$SHARDVOL" node run "node$1" 2>>"node$1.log" &) | head -n 1 >/dev/null
}

kill_node() {
    local pid
    pid=$(<"node$1/pid")
    kill -9 "$pid"
    while [[ -e /proc/$pid/exe ]]; do sleep 0.01; done
}

# Waits until every brick is online and lacks nothing.
await_healed() {
    until "$SHARDVOL" volume heal vol info --json | jq -e 'all(.online and .to_heal == 0)' >/dev/null; do sleep 0.5; done
}

# Three nodes at the address $1, with the started replica-3 volume `vol`.
start_site() {
    local n join=() bricks=()
    for n in 1 2 3; do
        ((n == 1)) || join=(--join "$("$SHARDVOL" peer token)")
        "$SHARDVOL" node init "node$n" --address "$1:500$n" --link "$1:600$n" "${join[@]}"
        start_node $n
        "$SHARDVOL" peer probe "$1:500$n"
        bricks+=("$1:500$n:$BENCH_DIR/brick$n")
    done >/dev/null
    "$SHARDVOL" volume create vol replica 3 "${bricks[@]}" >/dev/null
    "$SHARDVOL" volume start vol >/dev/null
    await_healed
    mkdir mnt
}

far() {
    "$SHARDVOL" --config far/client "$@"
}

session() {
    "$SHARDVOL" volume geo-replication vol "$@"
}

# A second site of one node with the link port 6009, and a session to it by way of the address $1.
start_secondary() {
    {
        "$SHARDVOL" node init far --address 127.0.0.1:5009 --link 127.0.0.1:6009
        ("$SHARDVOL" node run far 2>>far.log &) | head -n 1
        far volume create vol "127.0.0.1:5009:$BENCH_DIR/far-brick"
        far volume start vol
        session "$1::vol" create --token "$(far volume geo-replication vol token)"
    } >/dev/null
}

# Mounts `vol` where `workloads` looks for it.
mount_primary() {
    export PRIMARY=$BENCH_DIR/mnt
    "$SHARDVOL" mount vol "$PRIMARY" -o log-file="$BENCH_DIR/mount.log"
}

# The same for a second site, with a started session.
mount_secondary() {
    export SECONDARY=$BENCH_DIR/far-mnt LINK="udp 6001-6009"
    start_secondary 127.0.0.1:6009
    mkdir "$SECONDARY"
    far mount vol "$SECONDARY" -o log-file="$BENCH_DIR/far-mount.log"
    session start >/dev/null
    session wait >/dev/null
}

workloads() {
    "$bench/workloads" "$@"
}

# The sum of the line $2 in the file /proc/PID/$1 of the three nodes.
sum_of_nodes() {
    local n
    for n in 1 2 3; do cat "/proc/$(<"node$n/pid")/$1"; done | awk -v line="$2:" '$1 == line { sum += $2 } END { printf "%.0f", sum }'
}

# The peak resident memory of the largest node and of the largest mount.
report_memory() {
    local kind pid
    for kind in node mount; do
        for pid in $(pgrep -f "^$SHARDVOL .*\<$kind "); do awk '$1 == "VmHWM:" { print $2 }' "/proc/$pid/status"; done |
            jq -cs "{peak_${kind}_mib: (max / 1024 | round)}"
    done
}

# The time from starting a killed node until its brick serves.
report_restart() {
    local began
    kill_node 2
    began=$(date +%s.%N)
    start_node 2
    until "$SHARDVOL" volume status vol --json | jq -e "any(.. | objects; .online and .pid == $(<node2/pid))" >/dev/null; do sleep 0.05; done
    jq -cn "{restart_s: ($(date +%s.%N) - $began)}"
}
