"""Methods, constraints and the solver: arrays in, arrays out."""
