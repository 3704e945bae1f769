"""Constructors of states, operators and superoperators."""
