#!/bin/bash
# sbatch native.sbatch solve problem.toml --set mesh.level=11
#
# Runs any of solve, study and adapt until it is done, over as many time slots as it takes.
#SBATCH --job-name=ocp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
# The warning must come earlier than one Newton step and one checkpoint take.
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load DOLFINx and ocp_dolfinx here, for example:
#   spack env activate fenicsx && source ~/ocp_dolfinx/.venv/bin/activate
export OMP_NUM_THREADS=1

# A requeued job keeps its number, and so finds its checkpoint.
srun ocp-dolfinx "$@" --output "${OUTPUT:-ocp-$SLURM_JOB_ID}" --resume
code=$?

if [ $code -eq 3 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_RESTARTS:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
