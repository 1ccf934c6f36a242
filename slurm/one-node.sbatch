#!/bin/bash
# A job on one node, requeued until it is done. Give sbatch the size, as `nowag plan` suggests.
#
# Usage: sbatch --cpus-per-task=32 --mem=64G one-node.sbatch [COMMAND] [JOB.yaml] [OPERAND...] [OPTION...]
#SBATCH --job-name=nowag
#SBATCH --nodes=1
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nowag-%j.log

# Slurm runs a copy of this script, so it must be asked where the original and its two helpers are.
original=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%o | head -n 1)
helpers=${NOWAG_SLURM_DIR:-$(dirname "${original%%.sbatch *}")}
exec "$helpers/requeue" "$helpers/launch" "$@"
