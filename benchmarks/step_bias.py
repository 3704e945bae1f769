"""The bias of the mean in the sme row: ours at the default step, and Euler's at the peers' step.

Euler's is exact. For ours, Gauss quadrature over the noise gives the exact mean of one step from
each state along some trajectories. Its gap to the master equation is that step's bias, which the
master equation carries on.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

import torchquantum_open as tq
from benchmarks import reference, with_ours, with_qutip
from benchmarks.models import PEER_STEP, PROBLEMS, SEED, Problem


def our_bias(problem: Problem, ntraj: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The default step, and at each output time the bias and its standard error."""
    model, times = problem.build(with_ours.library("cpu")), problem.times()
    default = float(with_ours.ensemble(problem, model, times, ntraj=1, seed=SEED).stats["dt"])
    steps = (len(times) - 1) * int(np.ceil(times[1] / default - 1e-9))
    grid = np.linspace(0, problem.duration, steps + 1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    keywords = {"e_ops": None, "keep_runs_results": True, "rtol": 1e-9, "atol": 1e-11}

    def evolved(states: torch.Tensor) -> torch.Tensor:
        arguments = model.H, tq.Qobj(states, dims=model.H.dims), grid[:2], model.c_ops
        return tq.mesolve(*arguments, atol=1e-11, progress_bar=False).final_state.data

    runs = with_ours.ensemble(problem, model, grid, ntraj=ntraj, seed=SEED, **keywords).runs_states
    noise = nodes[:, None, None] * grid[1] ** 0.5
    bias, found = 0, [np.zeros(ntraj)]
    for step in range(steps):
        states = torch.stack([run[step].data for run in runs])
        along = replace(model, psi0=tq.Qobj(states, dims=model.H.dims))
        ends = with_ours.ensemble(problem, along, grid[:2], noise=noise, **keywords)
        pairs = zip(weights / weights.sum(), ends.runs_final_states, strict=True)
        bias = sum(weight * end.data for weight, end in pairs) - evolved(states - bias)
        found.append(tq.expect(model.observable, tq.Qobj(bias, dims=model.H.dims)).real.numpy())
    values = np.array(found)[:: steps // (len(times) - 1)]
    return grid[1], values.mean(1), values.std(1, ddof=1) / np.sqrt(ntraj)


def euler_bias(problem: Problem, exact: np.ndarray) -> np.ndarray:
    model = problem.build(with_qutip.library("csr"))
    return reference.euler_mean(model, problem.times(), PEER_STEP) - exact


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.step_bias", description=__doc__)
    parser.add_argument("--ntraj", type=int, default=16)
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
