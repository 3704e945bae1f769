# ruff: noqa: F403, F405
"""A Landau-Zener sweep, then the interference of periodic sweeps."""

import matplotlib.pyplot as plt
import numpy as np
from qutip import *

delta = 0.5 * 2 * np.pi
v = 2.0 * 2 * np.pi
sx, sy, sz, sm = sigmax(), sigmay(), sigmaz(), destroy(2)

H0 = -delta / 2.0 * sx
H1 = -sz / 2.0
psi0 = basis(2, 0)
tlist = np.linspace(-6.0, 6.0, 121)
opts = {"nsteps": 100000, "atol": 1e-10, "rtol": 1e-8, "store_states": True}


def sweep(t, args):
    return args["v"] * t


by_string = sesolve(
    [H0, [H1, "v * t"]], psi0, tlist, e_ops=[sm.dag() * sm], args={"v": v}, options=opts
)
by_function = mesolve([H0, [H1, sweep]], psi0, tlist, [], e_ops=[sm.dag() * sm], args={"v": v})
by_array = sesolve([H0, [H1, v * tlist]], psi0, tlist, e_ops=[sm.dag() * sm], options=opts)

p_ex = np.real(by_string.expect[0])
p_function = by_function.expect[0]
p_array = by_array.expect[0]
p_formula = 1 - np.exp(-np.pi * delta**2 / (2 * v))
error = np.abs(p_ex[-20:].mean() - p_formula)
print(f"P = {p_ex[-1]:.4f}; the formula gives {p_formula:.4f}, off by {error:.1e}")

# Follow the instantaneous ground state
H = QobjEvo([H0, [H1, lambda t, v: v * t]], args={"v": v})
p_adiabatic = []
for t, psi in zip(tlist[::10], by_string.states[::10], strict=True):
    _, (ground, excited) = H(t).eigenstates()
    p_adiabatic.append(np.abs(ground.dag() * psi) ** 2)
phase = np.unwrap(np.angle(expect(sm, by_string.states[40:80])))

# Scan the speed with one solver
solver = SESolver(H, options={"nsteps": 10000, "progress_bar": False})
speeds = np.array([0.5, 1.0, 2.0]) * v
p_final = np.zeros_like(speeds)
for i, speed in enumerate(speeds):
    final = solver.run(psi0, [-6, 6], args={"v": speed}).final_state
    p_final[i] = abs(final.full()[1, 0]) ** 2

# Periodic sweeps
omega = 2 * np.pi
T = 2 * np.pi / omega
H_periodic = [H0, [H1, "A * sin(w * t)"]]
args = {"A": 3 * omega, "w": omega}
quasienergies = np.sort(FloquetBasis(H_periodic, T, args=args).e_quasi)
U = propagator(H_periodic, T, [np.sqrt(0.1) * sm], args=args)
p_periods = []
rho = ket2dm(psi0)
for _ in range(5):
    rho = U(rho)
    p_periods.append(rho[1, 1].real)

fig, ax = plt.subplots()
ax.plot(tlist, p_ex, "b", tlist, 1 - p_ex, "r")
ax.plot(tlist, p_formula * np.ones(np.shape(tlist)), "k--")
ax.axhline(p_ex[-1])
ax.set_title(f"Landau-Zener, P = {round(float(p_ex[-1]), 3)}")

b = Bloch()
b.add_points([expect(op, by_string.states) for op in (sx, sy, sz)], meth="l")
b.add_states(by_string.states[-1])
b.vector_color = ["r"]
b.show()
