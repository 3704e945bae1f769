"""What all trajectory solvers share.

A solver states an `Unravelling`, and `run` turns that into a `TrajectoryResult`. On the way a `Job`
is cut into chunks of trajectories, `workers` or `cluster` run them, and their tallies are added in
order. `derivative` attaches gradients afterwards.
"""
