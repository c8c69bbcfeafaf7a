"""`python -m distsum.report`: the same as `distsum report`."""

import sys

from distsum.cli.main import main as _main

if __name__ == "__main__":
    sys.exit(_main(["report", *sys.argv[1:]]))
