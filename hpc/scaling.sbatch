#!/usr/bin/env bash
# Strong and weak scaling of the structure example on 1, 2, 4 ... of the job's ranks, into scaling-JOB/table.txt.
#   sbatch --ntasks 64 --exclusive hpc/scaling.sbatch STRONG_UNKNOWNS WEAK_UNKNOWNS_PER_RANK
#SBATCH --job-name=parkrylov-scaling
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
set -euo pipefail

strong=${1:-200000}
weak=${2:-30000}
mkdir "scaling-$SLURM_JOB_ID"
cd "scaling-$SLURM_JOB_ID"

run() {
  local ranks=$1
  shift
  # --cpus-per-task gives a step only its own CPUs' share of the memory. --mem=0 gives it all of the job's on its nodes.
  # The step would inherit the variable all the same, and parkrylov would keep to that share.
  env -u SLURM_MEM_PER_CPU srun --mpi="${PARKRYLOV_MPI:-pmix}" --kill-on-bad-exit=1 \
    --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mem=0 --ntasks "$ranks" --nodes "1-$ranks" \
    "${PARKRYLOV:-parkrylov}" "$@" --quiet
}

run "$SLURM_NTASKS" example structure --size "$strong" -o strong
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
  run $ranks example structure --size $((weak * ranks)) -o weak
  # A fixed size gives every run the same work.
  for study in strong weak; do
    run $ranks reduce $study --shift 9425 --size 200 -o rom.npz --report "$study-$ranks.json"
  done
done

python3 - strong-*.json weak-*.json <<'PYTHON' | tee table.txt
import json
import sys

phases = ("total", "read", "factorize", "solve", "multiply", "orthogonalize")
reports = [(name.split("-")[0], json.load(open(name))) for name in sys.argv[1:]]
print(*(f"{word:>14}" for word in ("study", "ranks", "unknowns", "GB per rank", *phases)))
for study, report in sorted(reports, key=lambda item: (item[0], item[1]["ranks"])):
    figures = [max(report["peak_memory_bytes"]) / 1e9, *(report["seconds"][phase] for phase in phases)]
    print(f"{study:>14} {report['ranks']:14} {report['unknowns']:14}", *(f"{value:14.2f}" for value in figures))
PYTHON
