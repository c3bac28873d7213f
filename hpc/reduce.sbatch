#!/usr/bin/env bash
# A reduction that stops with a checkpoint before its time limit, requeues itself, and resumes.
#   sbatch --ntasks 64 hpc/reduce.sbatch MODEL --band 10:10kHz -o rom.npz
# The warning must come earlier than the longest step takes, which is a factorisation.
#SBATCH --job-name=parkrylov
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

srun --mpi="${PARKRYLOV_MPI:-pmix}" "${PARKRYLOV:-parkrylov}" reduce --checkpoint "checkpoint-$SLURM_JOB_ID" "$@"
status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < ${PARKRYLOV_REQUEUES:-20})); then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
