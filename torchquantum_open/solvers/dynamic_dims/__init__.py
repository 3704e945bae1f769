"""A master equation whose Fock cutoffs follow the state.

`model` builds the user's operators at any size, and `couplings` reads how they move the levels.
`cutoffs` chooses sizes, `stages` changes them during a run, and `pilot` finds those that a
derivative needs.
"""
