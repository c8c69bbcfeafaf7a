"""`python -m distsum`: the same as the console script."""

import sys

from distsum.cli.main import main as _main

if __name__ == "__main__":
    sys.exit(_main())
