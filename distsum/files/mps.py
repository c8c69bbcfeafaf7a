"""The rows and bounds of an MPS file, read by HiGHS."""

import gzip
import re
import tempfile
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse

from distsum._errors import InputError, located
from distsum.files.text import opened, read_text
from distsum.sets.shapes import Polyhedron, from_ranges

_MOST_BYTES = 2_000_000_000


def read_mps(path: Path) -> Polyhedron:
    import highspy

    if path.suffix.lower() == ".gz":
        with opened(path) as (file, _):
            try:
                text = gzip.GzipFile(fileobj=file).read(_MOST_BYTES).decode("latin-1")
            except (OSError, EOFError, zlib.error):
                raise InputError("damaged, truncated or not a gzip file") from None
    else:
        text = read_text(path, _MOST_BYTES, "give the rows as sparse .npz matrices")
    with located(str(path)), tempfile.TemporaryDirectory() as scratch:
        if not re.search(r"(?im)^\s*ENDATA", text):
            raise InputError("truncated or not an MPS file: it has no ENDATA line")
        # HiGHS chooses its reader by the name, and expects plain text.
        copy = Path(scratch, "model.mps")
        copy.write_text(text, encoding="utf-8")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", 1e-12)
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise InputError("HiGHS cannot read it as an MPS file")
        lp = highs.getLp()
        if any(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
            raise InputError("it has integer variables; distsum solves continuous problems only")
        if not lp.num_col_:
            raise InputError("it has no variables")
        stored = (np.array(lp.a_matrix_.value_), lp.a_matrix_.index_, lp.a_matrix_.start_)
        A = scipy.sparse.csc_array(stored, shape=(lp.num_row_, lp.num_col_))
        return from_ranges(A, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
