"""What surrounds a cleaning: simulations, spectra, Monte Carlo and reports."""
