"""CSV and TSV tables: from text to rows, to a layout, to columns of numbers."""
