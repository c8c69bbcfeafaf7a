"""Time distsum beside its peers, check every answer, and print a Markdown table.

    python scripts/benchmark.py [ROW ...] [--quick] [--distsum-only] [--json FILE]

The peers come with the [bench] extra. Run it on a quiet machine with at least two cores and 8 GB.
"""

import os
import sys

if __name__ == "__main__":
    # Read when a BLAS is loaded, so set before any import; child processes inherit them.
    for library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"

    from benchmarks.runner import main

    sys.exit(main())
