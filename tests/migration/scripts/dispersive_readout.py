"""Dispersive readout of a qubit: the shift, the pointer states and homodyne records."""

import matplotlib.pyplot as plt
import numpy as np
from qutip import (
    MESolver,
    QobjEvo,
    basis,
    coherent,
    destroy,
    expect,
    fidelity,
    ket2dm,
    mesolve,
    qeye,
    qfunc,
    sigmax,
    sigmaz,
    smesolve,
    tensor,
)

N = 8
wr, wq, g = 2 * np.pi * np.array([7.0, 6.0, 0.05])
kappa = 2 * np.pi * 0.005

a = tensor(destroy(N), qeye(2))
sm = tensor(qeye(N), destroy(2))
sx, sz = tensor(qeye(N), sigmax()), tensor(qeye(N), sigmaz())

# The shift from the dressed levels
H_jc = wr * a.dag() * a + wq * sm.dag() * sm + g * (a.dag() * sm + a * sm.dag())
evals, ekets = H_jc.eigenstates()


def dressed(photons, qubit):
    bare = tensor(basis(N, photons), basis(2, qubit))
    return evals[np.argmax([np.abs(bare.overlap(ket)) for ket in ekets])]


chi = (dressed(1, 1) - dressed(0, 1) - dressed(1, 0) + dressed(0, 0)) / 2
print(f"chi / 2 pi = {chi / (2 * np.pi) * 1e3:.3f} MHz")


def pulse(t, args):
    return args["eps"] * (1 - np.exp(-t / args["rise"])) if t < args["stop"] else 0.0


args = {"eps": 0.6 * kappa, "rise": 10.0, "stop": 150.0}
H = [chi * a.dag() * a * sz, [a + a.dag(), pulse]]
c_ops = [np.sqrt(kappa) * a]
tlist = np.linspace(0, 200, 41)

solver = MESolver(QobjEvo(H, args=args), c_ops, options={"store_states": True, "max_step": 2.0})
alpha = np.zeros((2, len(tlist)), dtype=complex)
pointers = []
for q in (0, 1):
    result = solver.run(tensor(basis(N, 0), basis(2, q)), tlist, e_ops=[a])
    alpha[q] = result.expect[0]
    pointers.append(result.states[30].ptrace(0))

separation = np.abs(alpha[0] - alpha[1])
snr = np.sqrt(2 * kappa * np.trapezoid(separation**2, tlist))
angle = np.degrees(np.angle(result.expect[0][30]))
coherent_fidelity = fidelity(pointers[1], ket2dm(coherent(N, alpha[1, 30])))
print("SNR:", np.round(snr, 2), "fidelity:", np.round(coherent_fidelity, 5))

# Dephasing by the measurement
plus = tensor(basis(N, 0), (basis(2, 0) + basis(2, 1)).unit())
states = mesolve(H, plus, tlist, c_ops, args=args).states
coherence = np.array([2 * np.abs(rho.ptrace(1)[0, 1]) for rho in states])
purity = [(rho.ptrace(1) ** 2).tr() for rho in states]
x_qubit = expect(sx, states)
xvec = np.linspace(-3, 3, 25)
Q = qfunc(states[30].ptrace(0), xvec, xvec)

# Homodyne records, with the qubit in |1>
records = smesolve(
    H,
    ket2dm(tensor(basis(N, 0), basis(2, 1))),
    tlist,
    c_ops=[],
    sc_ops=c_ops,
    e_ops=[a + a.dag()],
    args=args,
    ntraj=12,
    seeds=7,
    options={"dt": 0.5, "store_measurement": True, "progress_bar": ""},
)
currents = np.array(records.measurement)[:, 0, :].real
signal = currents.mean(axis=1)
x_conditional = records.expect[0]

fig, (ax1, ax2, ax3) = plt.subplots(1, 3, figsize=(12, 3))
ax1.plot(result.expect[0].real, result.expect[0].imag)
ax2.pcolormesh(xvec, xvec, Q / Q.max())
for m in records.measurement:
    ax3.plot(tlist[1:], m[0].real, alpha=0.2)
ax3.plot(tlist, np.sqrt(kappa) * x_conditional, "k")
plt.show()
