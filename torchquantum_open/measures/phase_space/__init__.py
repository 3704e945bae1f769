"""Quasi-probability distributions of one bosonic mode."""
