"""Eigenvalues and eigenvectors: found on plain values, then given their derivatives."""
