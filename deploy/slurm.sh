#!/usr/bin/env bash
# A server and a Ray cluster in one allocation: sbatch deploy/slurm.sh [OPTIONS OF serve]
# Submitted again with the same data folder or database, its jobs go on. See docs/deployment.md.
#SBATCH --job-name=nmservice
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=1-00:00:00
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

port=${RAY_PORT:-6379}
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# Ray's sockets need a short path on a local disk. It is the same path on every node.
scratch=${RAY_SCRATCH:-/tmp}/ray-$SLURM_JOB_ID
mkdir -p "$scratch"
# Without this file in its home, the head asks the cloud's metadata address where it is.
echo '{}' >"$scratch/ray_bootstrap_config.yaml"

# Ports of 0 keep the head clear of the worker node that shares its machine.
HOME=$scratch ray start --head --port="$port" --num-cpus=0 --include-dashboard=false \
  --temp-dir="$scratch" --object-store-memory=200000000 \
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --no-kill --kill-on-bad-exit=0 --wait=0 \
  ray start --address="$SLURMD_NODENAME:$port" --num-cpus="$SLURM_CPUS_PER_TASK" \
  --object-store-memory=200000000 --block &

echo "To reach the server: ssh -L 8000:127.0.0.1:8000 $SLURMD_NODENAME"
# When the server stops, the job ends, and Slurm ends Ray's processes.
exec nmservice serve --ray-address "127.0.0.1:$port" "$@"
