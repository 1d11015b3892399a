#!/bin/bash
# IMAGE=ocp_dolfinx.sif sbatch apptainer.sbatch solve problem.toml --set mesh.level=11
#
# As native.sbatch, with one container for each rank. docs/clusters.md says how to make the image.
#SBATCH --job-name=ocp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=1
# Keep the host's Python packages and compiled forms out of the container.
export APPTAINERENV_PYTHONNOUSERSITE=1
export APPTAINERENV_XDG_CACHE_HOME="$PWD/.container-cache"

# The image's MPICH finds the other ranks through PMI-2.
srun --mpi="${MPI_TYPE:-pmi2}" apptainer exec --bind "$PWD" "${IMAGE:-ocp_dolfinx.sif}" \
    ocp-dolfinx "$@" --output "${OUTPUT:-ocp-$SLURM_JOB_ID}" --resume
code=$?

if [ $code -eq 3 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_RESTARTS:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
