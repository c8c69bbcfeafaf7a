"""Problem files, tables and run files."""
