"""Run files that are damaged, shared, long, or short of room."""

import contextlib
import errno
import fcntl
import os
import resource
import shutil
import signal
import sys

import h5py
import launch
import numpy as np
import pytest
from cluster_problems import (
    FOREVER,
    MCDPE,
    assert_same_run,
    contents,
    iterations,
    production,
    solved,
)

import distsum as ds
from distsum.files import atomic
from distsum.runs import trajectory

RING = {"method": "ring", "tol": 0, "record_x": True, "max_iter": 100}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "runs").mkdir()
    return tmp_path / "runs" / "100% run.h5"  # % is special in the source of a virtual dataset


@pytest.fixture
def unbroken(tmp_path):
    return solved(production(), tmp_path / "unbroken.h5", **RING)


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(trajectory, "SEGMENT_BYTES", 1500)


def stop_at(iteration, out, **options):
    def callback(progress):
        return progress.iteration >= iteration

    return solved(production(), out, callback=callback, **RING | options)


def segments(out):
    return sorted(out.parent.glob("*.parts/*"))


def assert_plain_h5py_reads(out, run):
    with h5py.File(out, "r") as file:
        for name in ("iteration", "fun", "best", "step", "x"):
            np.testing.assert_array_equal(file["trajectory"][name], run.trajectory[name])


def damaged_copies(image, count):
    rng = np.random.default_rng(0)
    for size in (0, 1, len(image) - 17, len(image) - 1, *rng.integers(len(image), size=count // 8)):
        yield image[:size]
    for place in (*range(-20, 20), *rng.integers(len(image), size=count)):
        flipped = bytearray(image)
        flipped[place] ^= 1 << rng.integers(8)
        yield bytes(flipped)
    for start in range(0, len(image), 4096):
        yield image[:start] + bytes(len(image[start : start + 4096])) + image[start + 4096 :]


def test_damage_gives_a_clear_error_or_the_right_result(out, unbroken):
    stopped, problem, refused = stop_at(20, out), production(), 0
    for image in damaged_copies(out.read_bytes(), 600):
        out.write_bytes(image)
        try:
            read = ds.open_run(out)
        except ds.InputError as error:
            assert str(out) in str(error)
            with pytest.raises(ds.InputError, match="damaged"):
                ds.solve(problem, out=out, resume=True)
            assert out.read_bytes() == image
            refused += 1
        else:
            np.testing.assert_equal(vars(read), vars(stopped))
            assert_same_run(solved(problem, out, resume=True), unbroken)
    assert refused > 600


def test_notes_added_with_h5py_are_not_damage(out, unbroken):
    stop_at(20, out)
    with h5py.File(out, "r+") as file:
        file.attrs["note"] = "mine"
    assert_same_run(solved(production(), out, resume=True), unbroken)


def test_other_files_are_never_replaced_unasked(out):
    ds.save(production(), out)
    before = contents(out.parent)
    with pytest.raises(ds.InputError, match="exists already"):
        ds.solve(production(), out=out)
    with pytest.raises(ds.InputError, match="not a distsum run file"):
        ds.solve(production(), out=out, resume=True)
    assert contents(out.parent) == before
    out.chmod(0o600)
    assert solved(production(), out, overwrite=True, **RING).iterations == 100
    assert out.stat().st_mode & 0o777 == 0o600


def test_segments_from_start_to_finish(out, unbroken, short_segments, tmp_path):
    stopped = stop_at(60, out)
    assert len(segments(out)) >= 3
    np.testing.assert_array_equal(stopped.trajectory.x, unbroken.trajectory.x[:61])
    assert_plain_h5py_reads(out, stopped)
    sealed = contents(segments(out)[0].parent)
    stop_at(90, out, resume=True)
    assert sealed.items() < contents(segments(out)[0].parent).items()
    moved = out.parent.rename(tmp_path / "moved") / out.name
    (tmp_path / "link.h5").symlink_to(moved)
    assert_plain_h5py_reads(tmp_path / "link.h5", ds.open_run(moved))
    assert_same_run(solved(production(), tmp_path / "link.h5", resume=True), unbroken)
    assert list(moved.parent.iterdir()) == [moved]


def test_many_segments_share_few_files(out, monkeypatch):
    """h5py keeps them all open, and reads NaN from those past the limit on open files."""
    monkeypatch.setattr(trajectory, "SEGMENT_BYTES", 0)
    monkeypatch.setattr(trajectory, "SINGLE_SEGMENTS", 3)
    whole = trajectory.Trajectory(out, "0" * 32, 2)
    rows = np.zeros(1500, whole.row)
    rows["iteration"], rows["x"] = range(1500), np.random.default_rng(0).random((1500, 2))
    for some in rows.reshape(-1, 5):
        whole.append(some)
        whole.seal_if_due()
    with h5py.File(out, "w") as file:
        file.create_group("checkpoint")
        whole.write(file, None)
    assert len(segments(out)) < 50
    assert np.array_equal(whole.all_rows(), rows)
    with h5py.File(out, "r") as file:
        assert np.array_equal(file["trajectory/x"], rows["x"])


def test_a_run_resumes_in_the_middle_of_a_pack(out, unbroken, monkeypatch):
    for name, value in {"SEGMENT_BYTES": 200, "ONE_FILE_BYTES": 0, "SINGLE_SEGMENTS": 2}.items():
        monkeypatch.setattr(trajectory, name, value)
    stop_at(70, out)
    earlier = out.read_bytes()
    assert_plain_h5py_reads(out, stop_at(73, out, resume=True))
    out.write_bytes(earlier)  # as if it was killed before the later checkpoint
    finished = solved(production(), out, resume=True)
    assert_same_run(finished, unbroken)
    assert_plain_h5py_reads(out, finished)
    for pack in segments(out):
        pack.write_bytes(pack.read_bytes().replace(finished.trajectory.x[80].tobytes(), bytes(40)))
    with pytest.raises(ds.InputError, match="damaged"):
        _ = ds.open_run(out).trajectory


def test_a_very_long_trajectory_stays_in_segments(out, unbroken, short_segments, monkeypatch):
    monkeypatch.setattr(trajectory, "ONE_FILE_BYTES", 3000)
    stop_at(60, out)
    assert_same_run(solved(production(), out, resume=True), unbroken)
    assert segments(out)
    assert_plain_h5py_reads(out, unbroken)
    ds.solve(production(), out=out, overwrite=True, **RING | {"max_iter": 3})
    assert list(out.parent.iterdir()) == [out]


def test_a_renamed_run_keeps_its_segments(out, short_segments):
    stopped = stop_at(60, out)
    kept = out.rename(out.with_name("kept.h5"))
    ds.solve(production(), out=out, **RING)
    ds.solve(production(), out=out, overwrite=True, **RING)
    assert_same_run(ds.open_run(kept), stopped)


@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_a_bad_segment_is_reported(fault, out, short_segments):
    stop_at(60, out)
    segment = segments(out)[1]
    segment.write_bytes(segment.read_bytes()[:-100])
    if fault == "missing":
        segment.unlink()
    before = contents(out.parent)
    with pytest.raises(ds.InputError, match=f"{segment.name}.*{fault}"):
        ds.open_run(out)
    with pytest.raises(ds.InputError, match=f"{segment.name}.*{fault}"):
        ds.solve(production(), out=out, resume=True)
    assert contents(out.parent) == before


def test_a_live_job_can_be_read_but_not_shared(out, tmp_path):
    spec = "mcdpe:projects=2,factors=1000,productions=3,budget=1000"
    flags = "--method", "ring", "--tol", 0, "--record-x", "--max-iter", FOREVER, "--out", out.name
    command = launch.command(None, "-m", "distsum.run", spec, *flags, "--checkpoint-every", 0.05)
    with launch.started(command, out.parent) as process:
        launch.wait_for(lambda: iterations(out) > 0 and ds.open_run(out) and segments(out), process)
        with h5py.File(out, "r") as held:  # with HDF5's own lock, while the job writes on
            seen = held["result"].attrs["iterations"]
            launch.wait_for(lambda: ds.open_run(out).iterations > seen, process)
            process.send_signal(signal.SIGSTOP)
            assert np.isfinite(held["trajectory/x"]).all()
        with pytest.raises(ds.InputError, match="in use by another job"):
            ds.solve(ds.load(spec), out=out, overwrite=True)
    killed = ds.open_run(out)
    assert killed.status == "running"
    assert segments(out)
    assert_plain_h5py_reads(out, killed)
    options = RING | {"max_iter": killed.iterations + 5}
    whole = solved(ds.load(spec), tmp_path / "unbroken.h5", **options)
    assert_same_run(solved(ds.load(spec), out, resume=True, **options), whole)


def test_two_jobs_on_a_file_system_without_locks(out, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def second_job(progress):
        if progress.iteration == 5:
            ds.solve(production(), out=out, overwrite=True, **RING | {"seed": 7})

    ds.solve(production(), **RING)  # the kernel cache does need its locks
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.raises(ds.StorageError, match="another job has written"):
        ds.solve(production(), out=out, callback=second_job, **RING)
    assert ds.open_run(out).options["seed"] == 7


def test_touching_the_file_does_not_stop_its_job(out):
    run = solved(production(), out, callback=lambda _: os.utime(out, (1, 1)), **RING)
    assert run.iterations == 100


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent/run.h5", "folder does not exist"), (".", "not an ordinary"), ("/", "not an ord")],
)
def test_an_unusable_place_is_found_before_the_solve(name, cause, tmp_path):
    with pytest.raises(ds.InputError, match=cause):
        ds.solve(production(), out=tmp_path / name, callback=pytest.fail)


def test_a_folder_without_write_permission(out):
    # Root may write anywhere, unless it gives that right up.
    if os.geteuid() == 0 and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv for this test")
    humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    out.parent.chmod(0o555)
    with launch.started([*humble, sys.executable, "-m", "distsum.run", "--out", out]) as process:
        done = launch.finish(process)
    assert done.returncode == 2
    assert done.stderr == f"distsum: error: cannot write the run file {out}: Permission denied\n"


def test_a_folder_that_vanishes(out):
    with pytest.raises(ds.StorageError, match="cannot write"):
        ds.solve(production(), out=out, callback=lambda _: shutil.rmtree(out.parent, True), **RING)


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_keeps_the_last_checkpoint(out, unbroken):
    stop_at(10, out)
    with pytest.raises(ds.StorageError, match="last checkpoint is intact"):  # noqa: SIM117
        with files_of_at_most(out.stat().st_size + 4000):
            ds.solve(production(), out=out, resume=True)
    assert list(out.parent.iterdir()) == [out]
    assert 10 <= ds.open_run(out).iterations < 100
    assert_same_run(solved(production(), out, resume=True), unbroken)


def test_no_room_to_join_the_segments(out, unbroken, short_segments, monkeypatch):
    stop_at(60, out)
    trailer = atomic._trailer

    def full_for_one_piece(image):
        if b".parts/" not in bytes(image) and b"run_id" in bytes(image):
            raise OSError(errno.ENOSPC, "No space left on device")
        return trailer(image)

    monkeypatch.setattr(atomic, "_trailer", full_for_one_piece)
    ds.solve(production(), out=out, resume=True)
    monkeypatch.setattr(atomic, "_trailer", trailer)
    assert segments(out)
    assert_same_run(ds.open_run(out), unbroken)


@pytest.mark.parametrize("name", ["problem.h5", "problem.json", "problem.toml"])
def test_saving_a_problem_on_a_full_disk(name, tmp_path):
    (tmp_path / name).write_text("old")
    with pytest.raises(ds.StorageError, match="cannot write"), files_of_at_most(1000):
        ds.save(production(), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.mpi
def test_a_full_disk_under_mpirun_still_gives_the_answer(out):
    ds.solve(production(), out=out, **RING)  # so that no kernel is left to cache
    (model := out.with_name("model.py")).write_text(
        "import resource, distsum\n"
        "def problem():\n"
        f"    resource.setrlimit(resource.RLIMIT_FSIZE, ({2 * out.stat().st_size},) * 2)\n"
        f"    return distsum.load({MCDPE!r})\n"
    )
    flags = "--out", out, "--resume", "--max-iter", 1500, "--json"
    done = launch.cli("run", f"{model}:problem", *flags, ranks=2)
    assert done.returncode == 74
    assert done.stderr.count("last checkpoint is intact") == 1
    assert (launch.summary(done)["iterations"], launch.summary(done)["out"]) == (1500, None)
    assert ds.open_run(out).iterations == 100
