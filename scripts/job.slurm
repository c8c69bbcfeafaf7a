#!/bin/bash
#SBATCH --job-name=distsum
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Solve across as many allocations as it takes:
#   sbatch [sbatch's options] scripts/job.slurm RUN.h5 PROBLEM [distsum's options]
# Five minutes before the wall time SLURM signals this script. The solver then writes a
# checkpoint, and the job goes back into the queue to resume from it.
set -u

# Load your MPI and activate your environment here, or submit from a shell that has both.
python=${PYTHON:-python}
read -ra launcher <<<"${LAUNCHER:-mpirun -n $SLURM_NTASKS}"
most_restarts=${MOST_RESTARTS:-100}
out=${1:?usage: sbatch job.slurm RUN.h5 PROBLEM [options]}
shift

# Launchers mangle exit codes, so the run file is asked.
run_status() {
    "$python" -c 'import sys, h5py
print(h5py.File(sys.argv[1], "r", locking=False)["result"].attrs["status"])' "$out" 2>/dev/null
}

# A trap runs only between commands or during `wait`, hence the background job.
warned= solver=
trap 'warned=yes; kill -USR1 $solver 2>/dev/null' USR1
"${launcher[@]}" "$python" -m distsum.run "$@" --out "$out" --resume &
solver=$!
[[ $warned ]] && kill -USR1 $solver
while kill -0 $solver 2>/dev/null; do wait $solver; done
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
    echo "$out is unfinished; requeueing job $SLURM_JOB_ID" >&2
    scontrol requeue "$SLURM_JOB_ID"
    exit 75
    ;;
esac
exit $code
