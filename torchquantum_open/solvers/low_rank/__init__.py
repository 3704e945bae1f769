"""The master equation for ρ = VV†, where V has few columns.

The engines move V with K = −iH − ½ ΣC†C. In the middle of each step, `jumps` adds columns for
ΣCρC†, and `truncation` drops the lightest. `steps` says how long a step is, and `run` joins them
on the event loop.
"""
