"""Timings of this library beside QuTiP and dynamiqs. Run them with `make bench`."""
