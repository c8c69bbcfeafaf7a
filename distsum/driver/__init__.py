"""From a call of `solve` to its result.

solve.py checks the arguments. job.py reads or resumes, and owns the loop that stops, records and
saves. runner.py takes the problem through the stages that policy.py chooses and stages.py builds.
judge.py, with audit/, turns a method's point and certificate into a status, and answer.py makes the
`Result`.
"""
