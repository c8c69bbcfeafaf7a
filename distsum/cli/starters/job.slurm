#!/bin/bash
#SBATCH --job-name=distsum
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Solve across as many allocations as it takes:
#   sbatch --ntasks=8 [sbatch's other options] THIS_FILE RUN.h5 PROBLEM [distsum's options]
# In a job array, %a in any argument stands for the task's number.
# Five minutes before the wall time SLURM signals this script. The solver then writes a
# checkpoint, and the job goes back into the queue to resume from it.
set -u

# sbatch exports its whole environment. From the shell of `srun --pty`, that includes the variables
# of a step of another job, which srun and MPI would take for this job's. PMIx's settings are kept.
from_step=${SLURM_STEP_NUM_TASKS:-}
for name in $(compgen -e); do
    case $name in
    PMIX_MCA_* | PMIX_INSTALL_PREFIX) ;;
    SLURM_STEP* | SLURM_PTY_* | SLURM_SRUN_COMM_*) unset "$name" ;;
    SLURM_CPU_BIND* | SLURM_MEM_BIND*) [[ $from_step ]] && unset "$name" ;; # or else the user's own
    PMIX_* | SLURM_PMIX_MAPPING_SERV | SLURM_PMIXP_ABORT_AGENT_PORT) unset "$name" ;;
    PMI_FD | PMI_ID | PMI_JOBID | PMI_PORT | PMI_RANK | PMI_SIZE) unset "$name" ;;
    OMPI_COMM_WORLD_* | MPI_LOCALNRANKS | MPI_LOCALRANKID) unset "$name" ;;
    esac
done

# Load your MPI and activate your environment here, or submit from a shell that has both.
python=${PYTHON:-python}
# SLURM_NTASKS can be unset. The other variable reads like 4(x2),3.
each=${SLURM_TASKS_PER_NODE:-1}
each=${each//(x/*(}
read -ra launcher <<<"${LAUNCHER:-mpirun -n ${SLURM_NTASKS:-$((${each//,/+}))}}"
job=$SLURM_JOB_ID
if [[ ${SLURM_ARRAY_TASK_ID:-} ]]; then
    # One task's job number is also that of the whole array.
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi
most_restarts=${MOST_RESTARTS:-100}
out=${1:?usage: sbatch job.slurm RUN.h5 PROBLEM [options]}
shift

# Launchers mangle exit codes, so the run file is asked.
run_status() {
    "$python" -c 'import sys, h5py
print(h5py.File(sys.argv[1], "r", locking=False)["result"].attrs["status"])' "$out" 2>/dev/null
}

# A launcher that is a shell script, as Intel MPI's is, would die of the signal and leave its ranks
# running. So the signal goes to the program that the script has started.
warn() {
    case $(readlink "/proc/$1/exe") in
    */sh | */bash | */dash | */ksh* | */zsh | */*csh)
        for child in $(pgrep -P "$1"); do warn "$child"; done
        ;;
    *) kill -USR1 "$1" 2>/dev/null ;;
    esac
}

# A trap runs only between commands, hence the background job.
warned= tenths=0
trap 'warned=yes' USR1
"${launcher[@]}" "$python" -m distsum.run "$@" --out "$out" --resume &
solver=$!
while kill -0 $solver 2>/dev/null; do
    # The warning is repeated, since a launcher that is still starting can lose it.
    [[ $warned ]] && ((tenths++ % 100 == 0)) && warn $solver
    sleep 0.1
done
wait $solver
code=$?

case $(run_status) in
'' | running | interrupted | time_limit)
    # Without the warning or exit 75 this is a failure, which would only happen again.
    [[ $warned || $code == 75 ]] || exit $((code ? code : 1))
    if ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
        echo "$out is unfinished after $most_restarts restarts; submit again to go on" >&2
        exit 75
    fi
    echo "$out is unfinished; requeueing job $job" >&2
    scontrol requeue "$job"
    exit 75
    ;;
esac
exit $code
