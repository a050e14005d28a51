"""Power spectra of results and of other maps."""
