"""The wheel holds the whole package. scripts/test-install runs it in new environments."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_wheel_is_complete(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "distsum", source / "distsum", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {
        str(path.relative_to(source)) for path in source.glob("distsum/**/*") if path.is_file()
    }
    build = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, timeout=300)
    with zipfile.ZipFile(next(tmp_path.glob("distsum-*.whl"))) as wheel:
        names = set(wheel.namelist())
        entry_points = next(name for name in names if name.endswith("entry_points.txt"))
        assert "distsum = distsum.cli.main:main" in wheel.read(entry_points).decode()
    assert "distsum/py.typed" in wanted
    assert wanted <= names
    assert any(name.endswith("LICENSE") for name in names)
