"""More ranks against one, and the cost of starting a process."""

import statistics
from collections.abc import Iterator
from functools import partial

import h5py

import distsum as ds
from benchmarks import checks, problems, processes, timing
from benchmarks.table import Line, Setting, duration

_DEMONSTRATION = "mcdpe:projects=50,factors=50,productions=100,seed=0,budget=60"
_IMPORTS = "import numpy, scipy.sparse, h5py, numba, mpi4py.MPI"


def two_ranks(setting: Setting) -> Iterator[Line]:
    m, n = setting.size((20_000, 1000), (2000, 200))
    p = problems.budgeted_mcdpe(100, n, m)
    path = processes.saved(setting.folder, p)
    ring = ("ring", "--starts", 8, "--step", "diminishing:0.01", "--tol", 0, "--max-iter", 3)
    for name, flags, repeats in (
        ("`gradient`", ("gradient",), setting.size(3, 1)),
        ("`ring --starts 8`", ring, 1),
    ):
        runs: dict[int, list[ds.Run]] = {1: [], 2: []}
        for ranks in (1, 2) * repeats:  # in turn, so that drift affects both alike
            _, run = processes.command_line(setting.folder, path, "--method", *flags, ranks=ranks)
            runs[ranks].append(run)
            problems.checked_value("distsum", p, run.x, run.fun)
            checks.require_same_bits(run.x, runs[1][0].x)
        if flags == ("gradient",):
            checks.require(p.first_order_error(run.x) <= 1e-3, "gradient's x is not stationary")
        alone, both = (statistics.median(run.seconds for run in runs[k]) for k in (1, 2))
        work = f"{name} on 2 ranks, budgeted MCDPE, s = 100, n = {n}, m = {m:,}"
        note = f"{run.iterations} iterations; the same bits"
        yield Line(work, both, "1 rank", alone, speedup=1.7, note=note)


def _demonstration(setting: Setting) -> problems.Mcdpe:
    """Its arrays, read from the documented layout of a problem file."""
    path = setting.folder / "demonstration.h5"
    processes.python("-m", "distsum", "generate", _DEMONSTRATION, path)
    top, bottom = "components/0/numerator", "components/0/denominator"
    names = f"{top}/scale {top}/exponents {bottom}/A {bottom}/b constraints/A_ub constraints/b_ub"
    with h5py.File(path) as file:
        arrays = [file[name][()] for name in names.split()]
    return problems.Mcdpe(*arrays, x0=arrays[1][0] * 0)


def startup(setting: Setting) -> Iterator[Line]:
    folder, tiny, shown = setting.folder, problems.budgeted_mcdpe(5, 5, 3), _demonstration(setting)
    path = processes.saved(folder, tiny)
    run = processes.command_line(folder, path)[1]  # compiles
    problems.checked_value("distsum", tiny, run.x, run.fun)
    ours, _ = timing.median(partial(processes.python, *processes.run_arguments(folder, path)), 4)
    imports, _ = timing.median(partial(processes.python, "-c", _IMPORTS), 3)
    yield Line("Whole process, tiny problem, cache warm", ours, f"`{_IMPORTS}`", imports, within=2)

    ours, _ = timing.median(partial(processes.python, "-m", "distsum", "run", "--help"))
    bare, _ = timing.median(partial(processes.python, "-c", "pass"))
    yield Line("`--help`", ours, note=f"Python alone starts in {duration(bare)}")

    processes.command_line(folder, _DEMONSTRATION)  # compiles
    one, alone = processes.command_line(folder, _DEMONSTRATION)
    eight, crowd = processes.command_line(folder, _DEMONSTRATION, ranks=8)
    problems.checked_value("distsum", shown, crowd.x, crowd.fun)
    checks.require_same_bits(crowd.x, alone.x)
    work = "The demonstration on 8 ranks"
    yield Line(work, crowd.seconds, "1 rank", alone.seconds, note="the same bits")
    yield Line(f"{work}: whole process", eight, "1 rank", one)


def first_run(setting: Setting) -> Iterator[Line]:
    cache = {"DISTSUM_CACHE": str(setting.folder / "cache")}
    seconds, run = processes.command_line(setting.folder, _DEMONSTRATION, env=cache)
    problems.checked_value("distsum", _demonstration(setting), run.x, run.fun)
    yield Line("The demonstration with an empty cache", seconds, "The limit", 20.0, within=1)
