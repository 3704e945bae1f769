"""Questions about a generator: its steady states, eigenvalues, correlations and spectra."""
