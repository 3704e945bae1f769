"""The dynamical shifted Fock solvers, whose basis follows the mean field of some modes."""
