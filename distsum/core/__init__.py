"""Errors and type aliases, which every layer uses."""
