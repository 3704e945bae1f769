# ruff: noqa: F403, F405
"""The superradiant transition of the Dicke model: ground states, entanglement, cavity loss."""

import matplotlib.pyplot as plt
import numpy as np
from qutip import *

w, w0 = 1.0, 1.0
gc = np.sqrt(w * w0) / 2
kappa = 0.2
M, N = 10, 4
j = N / 2
n = int(2 * j + 1)

a = tensor(destroy(M), qeye(n))
Jp = tensor(qeye(M), jmat(j, "+"))
Jm = tensor(qeye(M), jmat(j, "-"))
Jz = tensor(identity(M), spin_Jz(j))

H0 = w * a.dag() * a + w0 * Jz
H1 = 1.0 / np.sqrt(N) * (a + a.dag()) * (Jp + Jm)

# Ground state against the coupling
g_vec = np.linspace(0.05, 0.8, 8)
psi_gnd = [(H0 + g * H1).groundstate()[1] for g in g_vec]
n_gnd = np.asarray(expect(a.dag() * a, psi_gnd))
Jz_gnd = expect(Jz, psi_gnd)

S_cavity = np.zeros(len(g_vec))
levels = np.zeros((len(g_vec), 4))
for idx, g in enumerate(g_vec):
    S_cavity[idx] = entropy_vn(ptrace(psi_gnd[idx], 0), 2)
    evals = (H0 + g * H1).eigenenergies()
    levels[idx, :] = evals[:4] - evals[0]

steepest = g_vec[np.argmax(np.gradient(n_gnd, g_vec))]
print(f"gc = {gc:.3f}, steepest at {steepest:.3f}, largest <n> = {np.max(n_gnd):.4f}")

# Parity of the lowest states
H = H0 + g_vec[-1] * H1
parity = (1j * np.pi * (a.dag() * a + Jz + j)).expm()
energies, kets = H.eigenstates()
parities = np.array([np.real(expect(parity, ket)) for ket in kets[:4]])
weights = np.array([abs(ket.overlap(psi_gnd[0])) ** 2 for ket in kets[:4]])
print("Ground energy:", round(float(energies[0]), 4))

# The cavity's cat state
rho_cavity = psi_gnd[-1].ptrace(0)
xvec = np.linspace(-5, 5, 41)
W = np.asarray(wigner(rho_cavity, xvec, xvec))
W_norm = np.sum(W) * (xvec[1] - xvec[0]) ** 2
photons = np.real(rho_cavity.diag())

# A quench, with loss
tlist = np.linspace(0, 5, 26)
psi0 = tensor(basis(M, 0), spin_state(j, -j))
closed = mesolve(H, psi0, tlist, [], e_ops=[a.dag() * a, Jz])
lossy = mesolve(
    H, psi0, tlist, [np.sqrt(kappa) * a], e_ops=[a.dag() * a, Jz], options={"nsteps": 5000}
)
quench = np.array(lossy.expect)
mean_photons = np.mean(np.asarray(closed.expect[0]))

fig, axes = plt.subplots(2, 2, figsize=(9, 7))
axes[0, 0].plot(g_vec / gc, n_gnd, g_vec / gc, Jz_gnd / j)
axes[0, 1].contourf(xvec, xvec, W, 20, cmap="RdBu", vmin=-abs(W).max(), vmax=abs(W).max())
axes[1, 0].bar(range(M), photons)
axes[1, 1].plot(lossy.times, lossy.expect[0], label="lossy")
axes[1, 1].fill_between(tlist, closed.expect[0], lossy.expect[0], alpha=0.3)
plt.show()
