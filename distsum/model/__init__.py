"""What users write: terms, ratios and problems. Nothing here knows of ranks."""
