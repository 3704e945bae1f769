"""The Bloch-Redfield equation: weak coupling to baths that are known by their spectra."""
