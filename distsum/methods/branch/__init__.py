"""`--method global`: branch and bound for sums of linear ratios, in the space of the ratios."""
