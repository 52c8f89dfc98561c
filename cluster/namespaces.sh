#!/usr/bin/env bash
# A scheduler and four workers, each in its own network namespace on one bridge, run trial.py: a sparse inverse
# (3.9 GB) that exceeds every worker's memory limit (1 GB) and a tiled one, each with a worker killed.
# Needs root and iproute2.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
prefix="dmincos$$"
folder=$(mktemp -d)
spaces=() processes=()
stop() {
  kill "${processes[@]}" 2>/dev/null || true
  wait
  for space in "${spaces[@]}"; do ip netns delete "$space"; done
  rm -rf "$folder"
}
trap stop EXIT
cd "$folder"

add_space() { ip netns add "$1"; spaces+=("$1"); ip -n "$1" link set lo up; }
add_space "$prefix-switch"
ip -n "$prefix-switch" link add bridge0 up type bridge
for host in 1 2 3 4 5 6; do
  add_space "$prefix-$host"
  ip -n "$prefix-switch" link add "port$host" type veth peer name eth0 netns "$prefix-$host"
  ip -n "$prefix-switch" link set "port$host" master bridge0 up
  ip -n "$prefix-$host" address add "192.0.2.$host/24" dev eth0
  ip -n "$prefix-$host" link set eth0 up
done

scheduler=tcp://192.0.2.1:8786
ip netns exec "$prefix-1" dask scheduler --host 192.0.2.1 --no-dashboard >scheduler.log 2>&1 &
processes+=($!)
for host in 2 3 4 5; do
  ip netns exec "$prefix-$host" dask worker "$scheduler" --interface eth0 --nthreads 1 --memory-limit 1GB \
    --no-dashboard >"worker$host.log" 2>&1 &
  processes+=($!)
done

# The worker is the child that its nanny, which we started, has spawned. The nanny replaces it.
python "$here/trial.py" "kill -9 \$(pgrep -P ${processes[1]} -f spawn_main)" ip netns exec "$prefix-6" \
  -- --scheduler "$scheduler" --workers 4 --timeout 60
for host in 2 3 4 5; do
  echo "worker $host received $(ip netns exec "$prefix-$host" cat /sys/class/net/eth0/statistics/rx_bytes) bytes"
done
