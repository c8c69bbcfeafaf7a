"""Terms, ratios, problems, and the block of a problem that one rank holds."""
