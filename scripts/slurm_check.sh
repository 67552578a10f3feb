#!/usr/bin/env bash
# Runs a sweep on a private one-node Slurm on loopback, cancels one job, requeues another, and checks that the
# table ends as it does without Slurm. It is not part of `make test`.
# It needs root, Debian's slurm-wlm and munge, and `rismp` with the extra [slurm] on the PATH.
set -euo pipefail

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
mkdir state spool
export SLURM_CONF=$work/slurm.conf
daemons=()
finish() {
    scancel --user "$(id -un)" 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    echo "Logs and results are in $work"
}
trap finish EXIT

node=$(hostname -s)
cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=$node Default=YES State=UP
CONF
head -c 1024 /dev/urandom >munge.key
chmod 600 munge.key
munged --foreground --force --key-file munge.key --socket "$work/munge.socket" --pid-file munge.pid \
    --seed-file munge.seed >munged.log 2>&1 &
daemons+=($!)
sleep 1
slurmctld -D >slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D >slurmd.log 2>&1 &
daemons+=($!)

wait_for() {
    for _ in $(seq 600); do
        if eval "$1"; then return; fi
        sleep 0.5
    done
    echo "Timed out waiting for: $1" >&2
    return 1
}
wait_for 'sinfo --noheader --format %T 2>/dev/null | grep -q idle'

sweep=(-m algorithm=ls "snr_db=0,10" trials=2500 batch_size=2 threads=1 system.antennas=24 system.slots=16
    system.elements=8 system.users=6 system.pilots=8 system.known_rows=12)
slurm=(hydra/launcher=slurm hydra.launcher.gpus_per_node=null hydra.launcher.cpus_per_task=1 hydra.launcher.mem_gb=2
    hydra.sweep.dir=slurm)

rismp "${sweep[@]}" "${slurm[@]}" >first.log 2>&1 &
first=$!
# shellcheck disable=SC2016
wait_for '[ "$(find slurm/jobs -name "trials-000020-*" 2>/dev/null | wc -l)" = 2 ]'
mapfile -t jobs < <(squeue --noheader --array --format %i)
scancel "${jobs[0]}"
scontrol requeue "${jobs[1]}"
# shellcheck disable=SC2016
wait_for '[ -z "$(squeue --noheader)" ]'
# Without Slurm's accounting, the launcher never learns of a cancelled job, and would wait for ever.
kill "$first" 2>/dev/null || true
rismp-report input=slurm >/dev/null
[ "$(cut -d, -f6 slurm/results.csv | grep -c true)" = 1 ]  # The requeued point, and not the cancelled one.

rismp "${sweep[@]}" "${slurm[@]}"
rismp "${sweep[@]}" batch_size=250 hydra.sweep.dir=plain
diff <(cut -d, -f1-8 slurm/results.csv) <(cut -d, -f1-8 plain/results.csv)
echo "Slurm check passed"
