"""A single-atom laser: build-up, photon statistics, coherence and line shape."""

import matplotlib.pyplot as plt
import numpy as np
import qutip as qt

w0 = wa = 1.0
g, kappa, gamma, Gamma = 0.5, 0.3, 0.05, 1.0
N = 10
n_th = qt.n_thermal(w0, 0.25)

a = qt.tensor(qt.destroy(N), qt.qeye(2))
sm = qt.tensor(qt.qeye(N), qt.destroy(2))
H = w0 * a.dag() * a + wa * sm.dag() * sm + g * (a.dag() * sm + a * sm.dag())
psi0 = qt.basis([N, 2], [0, 0])


def collapse_operators(pump):
    c_ops = []
    for rate, op in [
        (kappa * (1 + n_th), a),
        (kappa * n_th, a.dag()),
        (gamma, sm),
        (pump, sm.dag()),
    ]:
        if rate > 0.0:
            c_ops.append(np.sqrt(rate) * op)
    return c_ops


c_ops = collapse_operators(Gamma)
tlist = np.linspace(0, 15, 31)
output = qt.mesolve(H, psi0, tlist, c_ops, e_ops={"cavity": a.dag() * a, "atom": sm.dag() * sm})
n_cavity, n_atom = output.e_data["cavity"], output.e_data["atom"]

# Steady state against the pump
pumps = np.logspace(-1, 1, 5)
n_ss, g2_ss, fano = [], [], []
for pump in pumps:
    rho = qt.steadystate(H, collapse_operators(pump))
    n = qt.expect(a.dag() * a, rho)
    n_ss.append(n)
    g2_ss.append(qt.expect(a.dag() ** 2 * a**2, rho) / n**2)
    fano.append(qt.variance(a.dag() * a, rho) / n)
output_power = kappa * np.array(n_ss)
print(f"Brightest at pump {pumps[np.argmax(n_ss)]:.2f}, with {max(n_ss):.3f} photons")

# Coherence and spectrum
rho_ss = qt.steadystate(H, c_ops)
n_mean = qt.expect(a.dag() * a, rho_ss)
taus = np.linspace(0, 40, 161)
corr = qt.correlation_2op_1t(H, None, taus, c_ops, a.dag(), a)
g1 = corr / n_mean
g2, G2 = qt.coherence_function_g2(H, None, taus[:40], c_ops, a)
w_fft, S_fft = qt.spectrum_correlation_fft(taus, corr)
wlist = np.linspace(0, 2, 21)
S = np.asarray(qt.spectrum(H, wlist, c_ops, a.dag(), a))
line = S / np.max(S)
peak = wlist[np.argmax(S)]
width = np.ptp(wlist[np.where(line > 0.5)])

# Quantum jumps
mc = qt.mcsolve(
    H,
    psi0,
    tlist,
    c_ops,
    e_ops=[a.dag() * a],
    ntraj=60,
    seeds=1,
    options={"keep_runs_results": True, "progress_bar": False},
)
n_mc = mc.average_expect[0]
n_mc_error = mc.std_expect[0] / np.sqrt(mc.num_trajectories)
clicks = [np.sum(np.array(which) == 0) for which in mc.col_which]
waits = np.concatenate([np.diff(times) for times in mc.col_times])
print(f"{np.mean(clicks):.1f} photons a run; a jump every {waits.mean():.2f}")

fig, axes = plt.subplots(1, 4, figsize=(14, 3))
axes[0].plot(tlist, n_cavity, tlist, n_atom)
axes[0].errorbar(mc.times, n_mc, yerr=n_mc_error)
axes[0].step(tlist, mc.runs_expect[0][0])
axes[1].semilogx(pumps, g2_ss)
axes[2].plot(taus, np.abs(g1), taus[:40], np.real(g2))
qt.plot_fock_distribution(rho_ss.ptrace(0), fig=fig, ax=axes[3])
plt.show()
