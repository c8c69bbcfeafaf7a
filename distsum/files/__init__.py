"""What users hand in: problem files, arrays, MPS and tables; and how any file is written."""
