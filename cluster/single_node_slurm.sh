#!/usr/bin/env bash
# Runs a command beside a throwaway one-node Slurm; by default, trial.py through `dmincos --cluster`.
# Needs root, and Debian's slurm-wlm, munge and iproute2. Slurm lives in a private network namespace and a
# temporary folder, so nothing of the machine's own set-up is read or changed.
set -euo pipefail
if [ -z "${INSIDE_NAMESPACE:-}" ]; then
  INSIDE_NAMESPACE=1 exec unshare --net bash "$0" "$@"
fi
here=$(cd "$(dirname "$0")" && pwd)
ip link set lo up
# Slurm resolves names only if some interface has an address other than loopback's.
ip link add slurm0 type veth peer name slurm1
ip address add 192.0.2.1/24 dev slurm0

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
  scancel --user root 2>/dev/null || true
  for _ in $(seq 20); do [ -n "$(squeue --noheader 2>/dev/null)" ] && sleep 1 || break; done
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$state"
}
trap stop EXIT

mungekey --create --keyfile "$state/munge.key"
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" >"$state/munge.log" 2>&1 &
daemons+=($!)
until [ -S "$state/munge.socket" ]; do kill -0 "${daemons[0]}"; sleep 0.1; done

host=$(hostname -s)
mkdir "$state/controller" "$state/node"
export SLURM_CONF="$state/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=$(free -m | awk '/^Mem/ {print int($2 * 0.8)}')
PartitionName=trial Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
slurmctld -D >"$state/controller.log" 2>&1 &
daemons+=($!)
slurmd -D >"$state/node.log" 2>&1 &
daemons+=($!)
for attempt in $(seq 30); do
  [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ] && break
  [ "$attempt" -lt 30 ] || { tail "$state"/*.log; exit 1; }
  sleep 1
done

if [ $# -gt 0 ]; then
  "$@"
  exit
fi
cd "$state"
cat >jobs.toml <<'CONF'
system = "slurm"
jobs = 2
cores = 1
memory = "2GB"
walltime = "00:10:00"
interface = "lo"
name = "it's a \"trial\" $HOME"
log_directory = "worker's logs"
local_directory = "scratch space"
queue_timeout = "2m"
CONF
python "$here/trial.py" 'scancel --full --signal KILL "$(squeue --noheader --states RUNNING --format %i | head -n 1)"' \
  -- --cluster jobs.toml
dmincos info inverse.zarr
ls "worker's logs"
