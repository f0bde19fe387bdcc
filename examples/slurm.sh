#!/bin/bash
# A comparison on several nodes. Add your partition, account and network interface.
#SBATCH --ntasks=64 --cpus-per-task=1 --mem-per-cpu=1G --time=02:00:00
set -e
source ~/venv/bin/activate
address="tcp://$(hostname):$((20000 + SLURM_JOB_ID % 10000))"

# Compile once, into a cache that all nodes share.
export NUMBA_CACHE_DIR=~/.cache/cellfree-gym
cellfree-gym compare --episodes 1 --set episode_slots=10 --jobs 1 > /dev/null

trap 'kill $(jobs -p)' EXIT
dask scheduler --host "$address" --no-dashboard --dashboard-address 127.0.0.1:0 &
until (: > "/dev/tcp/$(hostname)/${address##*:}") 2> /dev/null; do sleep 1; done
srun dask worker "$address" --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 &

cellfree-gym compare --episodes 1000 --tune --cluster "$address" --out results
