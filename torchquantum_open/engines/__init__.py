"""Integrators of linear systems. They know numerics and no physics."""

from torchquantum_open.engines.forking import guard_forks

guard_forks()
