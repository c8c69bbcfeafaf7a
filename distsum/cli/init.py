"""`distsum init`."""

import argparse
import re
from importlib import resources
from pathlib import Path

from distsum.cli.arguments import STARTERS
from distsum.core.errors import InputError, located, unknown
from distsum.files.atomic import replacing
from distsum.files.kinds import Kind, kind_of, require_kind

_JOB = re.compile(r"(?m)^#(?:SBATCH|PBS)\b")
_HOST = re.compile(r"\s*(?:(?:[A-Za-z][\w.-]*|\d+(?:\.\d+){3})(?::\d+|\s+\w+=\d+)*\s*)?(?:#.*)?")


def init(parsed: argparse.Namespace) -> int:
    if parsed.kind not in STARTERS:
        raise unknown("kind", parsed.kind, list(STARTERS))
    starter, target = STARTERS[parsed.kind], Path(parsed.file)
    with located(parsed.file):
        _check(target, Path(starter).suffix, parsed.overwrite)
    text = (resources.files("distsum.cli") / "starters" / starter).read_text("utf-8")
    with replacing(target.resolve()) as file:
        file.write(text.replace("THIS_FILE", parsed.file).encode(errors="surrogateescape"))
    print(f"wrote {parsed.file}; its first lines say how to use it")
    return 0


def _check(target: Path, suffix: str, overwrite: bool) -> None:
    if suffix in (".toml", ".py") and target.suffix != suffix:
        raise InputError(f"the name must end in {suffix}, or `distsum run` could not read it")
    if not target.resolve().parent.is_dir():
        raise InputError("its folder does not exist")
    if target.exists() and not overwrite:
        raise InputError("exists already; use --overwrite to replace it")
    if suffix == ".toml":
        require_kind(target, "init", Kind.TEXT_PROBLEM, Kind.PHRASE)
        return
    require_kind(target, "init", Kind.TEXT, Kind.PHRASE)
    if kind_of(target) is Kind.TEXT and not _is_of_this_kind(target.resolve(), suffix):
        raise InputError("is text of another kind, which init never replaces; choose another name")


def _is_of_this_kind(path: Path, suffix: str) -> bool:
    if suffix == ".py" or path.suffix == ".py":
        return path.suffix == suffix
    text = path.read_text("utf-8", "replace")
    if suffix:
        return bool(_JOB.search(text))
    return path.suffix != ".csv" and all(map(_HOST.fullmatch, text.splitlines()))
