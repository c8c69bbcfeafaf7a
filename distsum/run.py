"""`python -m distsum.run`: the same as `distsum run`."""

import sys

from distsum.cli.main import main as _main

if __name__ == "__main__":
    sys.exit(_main(["run", *sys.argv[1:]]))
