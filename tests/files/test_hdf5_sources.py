"""HDF5 datasets that are kept in other files: all their numbers, or a clear error."""

import h5py
import numpy as np
import pytest
import scipy.sparse

import distsum as ds

WAYS = ["virtual", "virtual slice", "virtual twice", "link", "storage"]


def problem_file(folder, fill):
    with h5py.File(folder / "p.h5", "w") as file:
        file.attrs["sense"] = "min"
        file.create_group("constraints").attrs["lb"] = 1
        term = file.create_group("components/0/numerator")
        term.attrs["kind"] = "affine"
        fill(term)
    return folder / "p.h5"


def virtual(group, name, file, source, shape, part=...):
    layout = h5py.VirtualLayout(shape, float)
    layout[part] = h5py.VirtualSource(file, source, shape)[part]
    group.create_virtual_dataset(name, layout)


def stored_apart(folder, way, A):
    """A problem with the matrix A, and the file that has A's numbers."""
    source = folder / "data.h5"
    if way == "storage":
        external = [(str(source), 0, h5py.h5f.UNLIMITED)]
        return problem_file(
            folder, lambda t: t.create_dataset("A", data=A, external=external)
        ), source
    with h5py.File(source, "w") as file:
        file["costs"] = A
    with h5py.File(folder / "between.h5", "w") as file:
        virtual(file, "costs", "data.h5", "costs", A.shape)

    def fill(term):
        if way == "link":
            term["A"] = h5py.ExternalLink("data.h5", "/costs")
        else:
            file = "between.h5" if way == "virtual twice" else "data.h5"
            virtual(term, "A", file, "costs", A.shape, slice(0, len(A)) if "slice" in way else ...)

    return problem_file(folder, fill), source


def total(problem):
    term = problem._groups[0]._numerator
    return term._take(0, term.m).fields["A"].sum()


@pytest.mark.parametrize("rows", [3, 30_000])
@pytest.mark.parametrize("way", WAYS)
def test_a_source_is_read_protected_and_missed(tmp_path, way, rows):
    path, source = stored_apart(tmp_path, way, np.full((rows, 4), 2.0))
    problem = ds.load(path)
    assert total(problem) == 8 * rows
    kind_tells = h5py.is_hdf5(source)  # before the problem is looked at
    with pytest.raises(ds.InputError, match="other data" if kind_tells else "read from this file"):
        ds.solve(problem, out=source, overwrite=True)
    with pytest.raises(ds.InputError, match="read from this file"):
        ds.save(problem, source)
    source.unlink()
    with pytest.raises(ds.InputError, match=r"numerator/A: .*data\.h5"):
        total(problem) if rows > 3 else ds.load(path)


@pytest.mark.parametrize("way", WAYS)
def test_a_source_that_is_cut_short(tmp_path, way):
    path, source = stored_apart(tmp_path, way, np.ones((3, 4)))
    source.write_bytes(source.read_bytes()[:50])
    with pytest.raises(ds.InputError, match=r"numerator/A: .*data\.h5"):
        ds.load(path)


@pytest.mark.parametrize(("name", "words"), [("other", "no such dataset"), ("costs", "not fit")])
@pytest.mark.parametrize("way", WAYS[:3])
def test_a_source_that_was_written_again(tmp_path, way, name, words):
    path, source = stored_apart(tmp_path, way, np.ones((3, 4)))
    with h5py.File(source, "w") as file:
        file[name] = np.ones((2, 4))
    with pytest.raises(ds.InputError, match=f"data.h5: costs: .*{words}"):
        ds.load(path)


def test_a_source_in_the_same_file(tmp_path):
    def fill(term):
        term["b"], layout = [1.0, 2.0], h5py.VirtualLayout((2, 1), float)
        layout[:, 0] = h5py.VirtualSource(".", f"{term.name}/b", (2,))
        term.create_virtual_dataset("A", layout)

    problem_file(tmp_path, fill)
    assert total(ds.load(tmp_path / "p.h5")) == 3


def test_a_dataset_that_is_its_own_source(tmp_path):
    path = problem_file(tmp_path, lambda t: virtual(t, "A", ".", f"{t.name}/A", (1, 2)))
    with pytest.raises(ds.InputError, match="loop"):
        ds.load(path)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("data", None, "absent.h5: no such file"),
        ("indices", [0.5, 1], "integers"),
        ("indices", [0, 2], "index 2 lies outside"),
        ("indptr", [0, 1, 1], "must run from 0"),
        ("indptr", [0, 3, 2], "'indptr' does not match"),
    ],
)
def test_the_parts_of_a_sparse_matrix(tmp_path, name, value, words):
    ds.save(ds.minimize(ds.Affine(scipy.sparse.eye_array(2))), tmp_path / "p.h5")
    with h5py.File(tmp_path / "p.h5", "r+") as file:
        matrix = file["components/0/numerator/A"]
        del matrix[name]
        if value is None:
            virtual(matrix, name, "absent.h5", "data", (2,))
        else:
            matrix[name] = value
    with pytest.raises(ds.InputError, match=words):
        total(ds.load(tmp_path / "p.h5"))
