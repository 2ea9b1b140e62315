#!/bin/bash
# Forms a Ray cluster in a Slurm allocation and runs a job on it:
#   sbatch --nodes=4 jobs/slurm.sbatch jobs/scalability.toml --out results/scalability
# A requeued job runs the same command, which continues from the saved results.
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@60
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
head=$(hostname)
port=$((20000 + SLURM_JOB_ID % 10000))

# A home with this file keeps the head from probing for a cloud. It runs no trials itself.
home=$(mktemp -d)
trap 'rm -rf "$home"' EXIT
echo '{}' >"$home/ray_bootstrap_config.yaml"
HOME=$home ray start --head --port="$port" --num-cpus=0 --include-dashboard=false \
  --min-worker-port=0 --max-worker-port=0
srun --no-kill --kill-on-bad-exit=0 --cpu-bind=none ray start --address="$head:$port" \
  --min-worker-port=0 --max-worker-port=0 --block &

defarm submit "$@" --address "$head:$port" &
driver=$!
# Shortly before the time limit, or on preemption: save, and queue again.
trap 'kill "$driver"; wait "$driver" || true; scontrol requeue "$SLURM_JOB_ID"; exit' TERM
wait "$driver"
