"""Integrators of linear systems. They know numerics and no physics."""
