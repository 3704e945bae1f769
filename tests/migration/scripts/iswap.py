# ruff: noqa: F403, F405
"""An iSWAP between two qubits that relax and dephase."""

import matplotlib.pyplot as plt
import numpy as np
from qutip import *

g = 2 * np.pi * 0.01
T1, T2 = [2000.0, 1500.0], [1200.0, 900.0]
T = np.pi / (4 * g)

H = -g * (tensor(sigmax(), sigmax()) + tensor(sigmay(), sigmay()))
c_ops = []
for k in range(2):
    c_ops.append(np.sqrt(1 / T1[k]) * expand_operator(destroy(2), [2, 2], k))
    c_ops += [np.sqrt((1 / T2[k] - 0.5 / T1[k]) / 2) * expand_operator(sigmaz(), [2, 2], k)]

U_ideal = (-1j * H * T).expm()
target = Qobj([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]], dims=[[2, 2], [2, 2]])
assert U_ideal == target
assert np.allclose(U_ideal.full(), gates.iswap().full())

psi0 = tensor(basis(2, 1), basis(2, 0))
tlist = np.linspace(0, T, 21)
result = mesolve(H, psi0, tlist, c_ops, e_ops=[], options={"atol": 1e-10, "rtol": 1e-8})
rho_final = result.states[-1]

n1, n2 = expect([tensor(num(2), qeye(2)), tensor(qeye(2), num(2))], result.states)
lost = np.ones(len(tlist)) - np.asarray(n1 + n2)
C = [concurrence(rho) for rho in result.states]
S = np.array([entropy_vn(rho.ptrace(0)) for rho in result.states])
F = fidelity(target * psi0, rho_final)
distance = tracedist(ket2dm(target * psi0), rho_final)
populations = np.diag(rho_final.full()).real
print(f"F = {F:.5f}, C = {max(C):.4f} at t = {tlist[np.argmax(C)]:.2f} ns")
print(np.round(rho_final.full(), 3))

# The whole process
L = liouvillian(H, c_ops)
E = (L * T).expm()
rho_again = vector_to_operator(E * operator_to_vector(ket2dm(psi0))).full()
F_gate = average_gate_fidelity(propagator(H, T, c_ops), target)
F_process = process_fidelity(E, to_super(target))
kraus_weights = sorted(((K.dag() * K).tr().real / 4 for K in to_kraus(E)), reverse=True)[:3]

paulis = [
    tensor(p, q)
    for p in (qeye(2), sigmax(), sigmay(), sigmaz())
    for q in (qeye(2), sigmax(), sigmay(), sigmaz())
]
transfer = np.zeros((16, 16))
for col, Q in enumerate(paulis):
    image = vector_to_operator(E * operator_to_vector(Q))
    for row, P in enumerate(paulis):
        transfer[row, col] = np.real((P * image).tr()) / 4
print(f"Gate error {100 * (1 - F_gate):.3f} %")

fig, (ax1, ax2) = plt.subplots(1, 2)
ax1.plot(tlist, n1, tlist, n2, tlist, C)
ax2.imshow(transfer)
matrix_histogram(rho_final)
hinton(rho_final)
plt.show()
