"""Summaries, plots and reports of run files."""
