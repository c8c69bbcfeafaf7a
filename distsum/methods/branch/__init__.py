"""`--method global`: branch and bound, in the space of the ratios or of the variables."""
