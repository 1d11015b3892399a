#!/bin/bash
# sbatch native.sbatch solve problem.toml --set mesh.level=11
#
# Runs any of solve, study and adapt until it is done, over as many time slots as it takes.
#SBATCH --job-name=ocp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
# The warning must come earlier than one Newton step and one checkpoint take.
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

warned=
trap 'warned=yes' USR1

# Load DOLFINx and ocp_dolfinx here, for example:
#   spack env activate fenicsx && source ~/ocp_dolfinx/.venv/bin/activate

# Open MPI finds the other ranks through PMIx, MPICH and its relatives through PMI-2.
if [ -z "${MPI_TYPE:-}" ]; then
    if [[ $(ocp-dolfinx info) == *"Open MPI"* ]]; then MPI_TYPE=pmix; else MPI_TYPE=pmi2; fi
fi

# A requeued job keeps its number, and so finds its checkpoint. --wait ends tasks that outlive the others.
srun --mpi="$MPI_TYPE" --wait=60 ocp-dolfinx "$@" --output "${OUTPUT:-ocp-$SLURM_JOB_ID}" --resume &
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
