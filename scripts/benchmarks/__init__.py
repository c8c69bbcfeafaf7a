"""The parts of scripts/benchmark.py. They use only distsum's public names and command line."""
