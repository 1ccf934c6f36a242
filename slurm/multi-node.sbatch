#!/bin/bash
# A job on as many nodes as its ranks need, requeued until it is done. Options given to sbatch win over those
# below. Ranks start under srun --mpi=pmix; export NOWAG_LAUNCHER=mpirun where Slurm has no PMIx.
#
# Usage: sbatch [SBATCH_OPTION...] multi-node.sbatch [COMMAND] [JOB.yaml] [OPERAND...] [OPTION...]
#SBATCH --job-name=nowag
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=nowag-%j.log

# Slurm runs a copy of this script, so it must be asked where the original and its two helpers are.
original=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%o | head -n 1)
helpers=${NOWAG_SLURM_DIR:-$(dirname "${original%%.sbatch *}")}
exec "$helpers/requeue" "$helpers/launch" "$@"
