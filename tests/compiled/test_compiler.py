"""Kernels need only numba's public interface."""

import launch

SCRIPT = """
import numba, numpy as np, scipy.sparse
{change}
from distsum.compiled import compiler, products
assert compiler.shortcuts() is None
A, x = np.arange(6.0).reshape(2, 3), np.array([1.0, -2, 3])
for matrix in (A, scipy.sparse.csr_array(A)):
    assert products.product(matrix, x).tolist() == [4, 10]
print(products._product._compiled.cache_hits)
"""
CHANGES = {
    "an untested release": "numba.__version__ = '1.0.0'",
    "a moved module": "import sys; sys.modules['distsum.compiled.shortcuts'] = None",
    "a renamed method": "import distsum.compiled.shortcuts as s; s._PATCHED[int] = ['gone']",
}


def test_without_its_internals_kernels_compile_and_are_cached(tmp_path):
    hits = []
    for change in CHANGES.values():
        script = SCRIPT.format(change=change)
        done = launch.mpirun(None, "-c", script, env={"DISTSUM_CACHE": str(tmp_path)})
        assert done.returncode == 0, done.stderr
        hits.append(int(done.stdout))
    assert hits == [0, 0, 1]  # another release has its own cache


def test_a_disabled_compiler_gets_one_clear_message(tmp_path):
    done = launch.cli("run", cwd=tmp_path, env={"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT is set" in done.stderr
    assert "Traceback" not in done.stderr
