"""The MASTER estimator: weights on the sky, couplings between multipoles, and pure B."""
