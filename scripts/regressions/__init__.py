"""The parts of scripts/regression.py."""
