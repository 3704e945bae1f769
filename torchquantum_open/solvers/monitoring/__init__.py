"""What `ssesolve` and `smesolve` share: detectors, the choice of steps, and given records."""
