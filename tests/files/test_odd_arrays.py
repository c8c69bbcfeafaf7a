"""Arrays whose memory, or whose type, says something other than their numbers."""

import numpy as np
import pytest
import scipy.sparse

import distsum as ds

DENSE = np.array([[1.0, 0, 2], [0, 3, 4]])


def strided(array):
    return np.stack([array, 0 * array], axis=1)[:, 0]


def backwards(array):
    return array[::-1].copy()[::-1]


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


def value(term):
    problem = ds.minimize(term, ds.Box(0, 1000))
    return ds.solve(problem, "ring", x0=[1, 10, 100], max_iter=0).fun


@pytest.mark.parametrize("layout", [strided, backwards, swapped, unaligned])
@pytest.mark.parametrize("part", ["data", "indices", "indptr"])
@pytest.mark.parametrize("form", ["csr", "csc"])
def test_any_memory_layout_of_a_sparse_matrix(form, part, layout):
    matrix = scipy.sparse.csr_array(DENSE).asformat(form)
    setattr(matrix, part, layout(getattr(matrix, part)))
    assert value(ds.Affine(matrix)) == 631
    for held in (ds.Affine(matrix).A, ds.Polyhedron(matrix, 1).A_ub):
        assert np.array_equal(held.toarray(), DENSE)
        assert all(a.flags.carray and a.dtype.isnative for a in (held.data, held.indices))


def test_an_unaligned_dense_matrix():
    term = ds.Affine(unaligned(DENSE))
    assert term.A.flags.aligned and value(term) == 631


@pytest.mark.parametrize(
    ("form", "part", "number"),
    [
        ("csr", "indices", 3),
        ("csr", "indices", -1),
        ("csr", "indptr", 9),
        ("csc", "indices", 10**9),
        ("coo", "col", 3),
        ("bsr", "indices", 7),
    ],
)
def test_bad_indices_are_refused(form, part, number):
    matrix = scipy.sparse.csr_array(DENSE).asformat(form)
    getattr(matrix, part)[1] = number
    for build in (ds.Affine, lambda A: ds.Polyhedron(A, 1)):
        with pytest.raises(ds.InputError, match="corrupt sparse matrix"):
            build(matrix)


def test_flags_that_an_edit_made_false():
    matrix = scipy.sparse.csr_array(DENSE)
    assert matrix.has_canonical_format
    matrix.indices[:2] = 2
    assert ds.Affine(matrix).A.data.tolist() == [3, 3, 4]
    assert matrix.data.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(("kind", "expected"), [(float, 630), (int, 631)])
def test_edits_after_a_term_is_made_are_seen_whole_or_not_at_all(kind, expected):
    matrix = scipy.sparse.csr_array(DENSE.astype(kind))
    term = ds.Affine(matrix)
    matrix.data[0] = 0
    matrix.eliminate_zeros()
    assert value(term) == expected


def test_indices_that_go_bad_after_a_problem_is_made():
    matrix = scipy.sparse.csr_array(DENSE)
    term, rows = ds.Affine(matrix), ds.Polyhedron(matrix, 1)
    matrix.indices[1] = 10**9
    assert np.array_equal(rows.A_ub.toarray(), DENSE)
    with pytest.raises(ds.InputError, match="index 1000000000 lies outside"):
        value(term)


MASKED = np.ma.masked_equal(DENSE, 3)


@pytest.mark.parametrize(
    ("build", "place"),
    [
        (lambda: ds.Affine(MASKED), r"A\[1, 1\]"),
        (lambda: ds.Affine(list(MASKED)), r"A\[1, 1\]"),
        (lambda: ds.Norm([DENSE, MASKED]), r"A\[1, 1, 1\]"),
        (lambda: ds.Affine(DENSE, [1, np.ma.masked]), r"b\[1\]"),
        (lambda: ds.Box(MASKED[1]), r"lb\[1\]"),
        (lambda: ds.Affine(DENSE) <= MASKED[:, 1], r"at_most\[1\]"),
        (lambda: ds.minimize(ds.Affine(DENSE), x0=MASKED[1]), r"x0\[1\]"),
    ],
)
def test_masked_entries_are_refused(build, place):
    with pytest.raises(ds.InputError, match=f"{place} is masked"):
        build()


def test_a_mask_that_hides_nothing():
    assert value(ds.Affine(np.ma.masked_invalid(DENSE))) == 631
