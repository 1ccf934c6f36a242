#!/bin/bash
# A job on many nodes, requeued until it is done. Give sbatch the size, as `nowag plan` suggests.
# Ranks start under srun --mpi=pmix; export NOWAG_LAUNCHER=mpirun where Slurm has no PMIx.
#
# Usage: sbatch --ntasks=16 --cpus-per-task=32 multi-node.sbatch [COMMAND] [JOB.yaml] [OPERAND...] [OPTION...]
#SBATCH --job-name=nowag
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nowag-%j.log

# Slurm runs a copy of this script, so it must be asked where the original and its two helpers are.
original=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%o | head -n 1)
helpers=${NOWAG_SLURM_DIR:-$(dirname "${original%%.sbatch *}")}
exec "$helpers/requeue" "$helpers/launch" "$@"
