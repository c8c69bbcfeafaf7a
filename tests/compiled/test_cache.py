"""The kernel cache, tried on a tiny kernel. Under mpirun this file is a script."""

import shutil
import sys
from pathlib import Path

import launch
import pytest

from distsum.compiled import compiler as store
from distsum.compiled import kernels


def double(x: float) -> float:
    return 2 * x


def compiled_afresh():
    """Whether a new process would have to compile."""
    store.cache_root.cache_clear()
    kernels._announce.cache_clear()
    kernel = kernels.Kernel(double)
    assert kernel.run(1.5) == 3.0
    return kernel._compiled.cache_hits == 0


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DISTSUM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    yield tmp_path / "cache"
    store.cache_root.cache_clear()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_entry_is_rebuilt(suffix, kept, cache):
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    (entry,) = cache.rglob(f"*.{suffix}")
    entry.write_bytes(entry.read_bytes()[: int(kept * entry.stat().st_size)])
    assert [compiled_afresh(), compiled_afresh()] == [True, False]


def test_an_unusable_choice_falls_back_to_the_home_folder(cache):
    cache.touch()  # a file where a folder is needed stops root too
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    assert list(cache.with_name("home").rglob("*.nbc"))


def test_with_no_writable_place_it_runs_uncached(cache, caplog):
    cache.touch()
    cache.with_name("home").touch()
    assert [compiled_afresh(), compiled_afresh()] == [True, True]
    assert "set DISTSUM_CACHE" in caplog.text


@pytest.mark.parametrize("edited", ["compiled/clock.py", "core/tolerances.py"])
def test_an_edit_to_any_kernel_source_makes_a_new_cache(edited, cache, tmp_path, monkeypatch):
    package = tmp_path / "distsum"
    for folder in ("compiled", "core"):
        shutil.copytree(Path(store.__file__).parents[1] / folder, package / folder)
    monkeypatch.setattr(store, "__file__", str(package / "compiled/compiler.py"))
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    with open(package / edited, "a") as callee:
        callee.write("# edited\n")
    assert compiled_afresh()


@pytest.mark.mpi
def test_of_concurrent_ranks_one_compiles(cache):
    done = launch.mpirun(3, "-m", "mpi4py", __file__)
    assert done.stdout.split() == ["1"], done.stderr


if __name__ == "__main__":
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    compilers = MPI.COMM_WORLD.reduce(int(compiled_afresh()))
    if MPI.COMM_WORLD.rank == 0:
        sys.stdout.write(f"{compilers}\n")
