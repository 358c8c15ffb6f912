#!/usr/bin/env bash
# Runs torchis on a real SLURM and under real MPI, with kills: check.sh [slurm] [mpi]
#
# It needs Linux and root. All runs in namespaces of its own, where the only network is the loopback interface,
# and every process ends with this script.
set -euo pipefail
cd "$(dirname "$0")"

if [[ -z ${SCRATCH_DIR:-} ]]; then
    [[ $EUID == 0 ]] || { echo "Run this as root: it starts SLURM's daemons." >&2; exit 1; }
    packages=(slurm-wlm munge openmpi-bin iproute2)
    if ! type slurmctld slurmd munged mpirun ip >/dev/null 2>&1; then
        type apt-get >/dev/null || { echo "Install these first: ${packages[*]}" >&2; exit 1; }
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
    fi
    SCRATCH_DIR=$(mktemp -d)
    export SCRATCH_DIR
    trap 'echo "The logs are in $SCRATCH_DIR" >&2' ERR
    timeout --foreground --signal KILL 2400 unshare --net --uts --pid --mount-proc --kill-child ./check.sh "$@"
    rm -r "$SCRATCH_DIR"
    exit
fi

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # With 127.0.0.1 alone, glibc tells SLURM that there is no IPv4.

root=$(cd ../.. && pwd)
export PATH=$root/.venv/bin:$PATH PYTHONPATH=$root:$PWD OMP_NUM_THREADS=1
for system in ${*:-slurm mpi}; do
    [[ $system != slurm ]] || source ./start_slurm.sh
    python "check_$system.py"
done
