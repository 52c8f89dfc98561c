#!/usr/bin/env bash
# A scheduler and four workers, each in its own network namespace on one bridge, invert a matrix whose
# inverse (1.95 GB) exceeds every worker's memory limit (1 GB). Needs root and iproute2.
set -euo pipefail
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

ip netns exec "$prefix-6" dmincos invert gallery:poisson3d:25 -o inverse.zarr --scheduler "$scheduler" --workers 4 \
  --timeout 60
python - <<'CHECK'
import dmincos, numpy, zarr
columns = numpy.arange(0, 25**3, 500)
error = dmincos.gallery.poisson3d(25) @ zarr.open("inverse.zarr", mode="r").oindex[:, columns]
error[columns, numpy.arange(len(columns))] -= 1
print(f"largest residual of {len(columns)} sampled columns: {numpy.linalg.norm(error, axis=0).max():.1e}")
assert numpy.linalg.norm(error) < 1e-6
CHECK
for host in 2 3 4 5; do
  echo "worker $host received $(ip netns exec "$prefix-$host" cat /sys/class/net/eth0/statistics/rx_bytes) bytes"
done
