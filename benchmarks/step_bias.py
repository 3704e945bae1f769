"""The bias of the mean in the sme row: ours at the default step, and Euler's at the peers' step.

Euler's is exact. Ours is the mean difference from a much finer step on the same noise, in which
nearly all of the sampling noise cancels.
"""

import argparse

import numpy as np

from benchmarks import reference, with_ours, with_qutip
from benchmarks.models import PEER_STEP, PROBLEMS, SEED, Problem

REFINEMENT = 8


def our_bias(problem: Problem, ntraj: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The default step, and at each output time the bias and its standard error."""
    model, times = problem.build(with_ours.library("cpu")), problem.times()
    default = float(with_ours.ensemble(problem, model, times, ntraj=1, seed=SEED).stats["dt"])
    steps = (len(times) - 1) * int(np.ceil(times[1] / default - 1e-9))

    def runs(noise: np.ndarray) -> np.ndarray:
        grid = np.linspace(0, problem.duration, noise.shape[-1] + 1)
        keywords = {"ntraj": ntraj, "noise": noise, "keep_runs_results": True}
        values = with_ours.ensemble(problem, model, grid, **keywords).runs_expect[0].numpy()
        return values[:, :: noise.shape[-1] // (len(times) - 1)]

    step = problem.duration / steps
    shape = ntraj, 1, steps, REFINEMENT
    noise = np.random.default_rng(SEED).normal(0, np.sqrt(step / REFINEMENT), shape)
    differences = runs(noise.sum(-1)) - runs(noise.reshape(ntraj, 1, -1))
    # At first order the fine step keeps this share of the bias, and at higher orders less.
    differences /= 1 - 1 / REFINEMENT
    return step, differences.mean(0), differences.std(0, ddof=1) / np.sqrt(ntraj)


def euler_bias(problem: Problem, exact: np.ndarray) -> np.ndarray:
    model = problem.build(with_qutip.library("csr"))
    return reference.euler_mean(model, problem.times(), PEER_STEP) - exact


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.step_bias", description=__doc__)
    parser.add_argument("--ntraj", type=int, default=100)
    problem = PROBLEMS["sme"]
    ours = our_bias(problem, parser.parse_args().ntraj)
    euler = euler_bias(problem, reference.target("sme").values[0])
    print("| Scheme | Step | Largest bias | At time | Root mean square over time |")
    print("| --- | --- | --- | --- | --- |")
    for name, (step, bias, error) in {"Euler": (PEER_STEP, euler, None), "Ours": ours}.items():
        worst = abs(bias).argmax()
        largest = f"{bias[worst]:.1e}" + ("" if error is None else f" ± {error[worst]:.0e}")
        time, typical = problem.times()[worst], np.sqrt(np.mean(bias**2))
        print(f"| {name} | {step:.3g} | {largest} | {time:.1f} | {typical:.1e} |")


if __name__ == "__main__":
    main()
