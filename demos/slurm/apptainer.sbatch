#!/bin/bash
# IMAGE=ocp_dolfinx.sif sbatch apptainer.sbatch solve problem.toml --set mesh.level=11
#
# As native.sbatch, with one container for each rank. docs/clusters.md says how to make the image.
#SBATCH --job-name=ocp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

warned=
trap 'warned=yes' USR1

# Keep the host's Python packages and compiled forms out of the container.
export APPTAINERENV_PYTHONNOUSERSITE=1
export APPTAINERENV_XDG_CACHE_HOME="$PWD/.container-cache"
# The image's MPICH finds the other ranks through PMI-2. An image with Open MPI needs pmix.
MPI_TYPE=${MPI_TYPE:-pmi2}

# A requeued job keeps its number, and so finds its checkpoint. --wait ends tasks that outlive the others.
srun --mpi="$MPI_TYPE" --wait=60 apptainer exec --bind "$PWD" "${IMAGE:-ocp_dolfinx.sif}" \
    ocp-dolfinx "$@" --output "${OUTPUT:-ocp-$SLURM_JOB_ID}" --resume &
step=$!
# The warning is repeated, since it may have come before there were tasks to receive it.
while kill -0 $step 2>/dev/null; do
    sleep 3
    if [ -n "$warned" ] && kill -0 $step 2>/dev/null; then scancel --signal=USR1 "$SLURM_JOB_ID"; fi
done
wait $step
code=$?

# 3 means stopped at a checkpoint. 138 means that SIGUSR1 ended a task before Python was up.
if [[ $code =~ ^(3|138)$ ]] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_RESTARTS:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
