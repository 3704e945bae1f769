"""Quantum objects, their storage and their time dependence."""
