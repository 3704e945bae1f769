"""Open quantum systems in PyTorch, with QuTiP's names. Everything public is listed here."""

from torchquantum_open._versioninfo import versioninfo
from torchquantum_open.analysis.arnoldi_lindblad import eigsolve_al
from torchquantum_open.analysis.correlation import (
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    correlation_3op_2t,
)
from torchquantum_open.analysis.heom_solver import HEOMSolver
from torchquantum_open.analysis.spectrum import spectrum, spectrum_correlation_fft
from torchquantum_open.analysis.steady.fourier import steadystate_fourier
from torchquantum_open.analysis.steady.steadystate import steadystate
from torchquantum_open.core.coefficients import CubicSpline, PiecewiseConstant
from torchquantum_open.core.conversions import (
    cu,
    ket2dm,
    mat2vec,
    operator_to_vector,
    to_dense,
    to_sparse,
    vec2mat,
    vector_to_operator,
)
from torchquantum_open.core.eigen.functions import (
    eigen,
    eigenenergies,
    eigenstates,
    eigsolve,
    eigvals,
    groundstate,
)
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.linalg import (
    adjoint,
    conj,
    cos,
    cosm,
    dag,
    diag,
    dot,
    exp,
    expm,
    inv,
    kron,
    log,
    logm,
    matrix_element,
    norm,
    normalize,
    partial_transpose,
    permute,
    proj,
    ptrace,
    sin,
    sinm,
    sqrt,
    sqrtm,
    svdvals,
    tensor,
    tidyup,
    tr,
    trans,
    transpose,
    unit,
)
from torchquantum_open.core.module import Module
from torchquantum_open.core.qobj import Qobj, QuantumObject
from torchquantum_open.core.qobjevo import QobjEvo, QuantumObjectEvolution
from torchquantum_open.measures.distances import fidelity, tracedist
from torchquantum_open.measures.entropy import (
    entanglement,
    entropy_conditional,
    entropy_linear,
    entropy_mutual,
    entropy_relative,
    entropy_vn,
    purity,
)
from torchquantum_open.measures.expectation import expect, variance
from torchquantum_open.measures.phase_space.distributions import qfunc, wigner
from torchquantum_open.measures.separability import concurrence, negativity
from torchquantum_open.operators.baths.bosonic import BosonicBath
from torchquantum_open.operators.baths.fermionic import (
    FermionicBath,
    LorentzianBath,
    LorentzianPadeBath,
)
from torchquantum_open.operators.baths.thermal import (
    DrudeLorentzBath,
    DrudeLorentzPadeBath,
    UnderDampedBath,
)
from torchquantum_open.operators.bosons import (
    coherent,
    coherent_dm,
    create,
    destroy,
    displace,
    momentum,
    num,
    phase,
    position,
    squeeze,
    thermal_dm,
)
from torchquantum_open.operators.discrete import (
    basis,
    eye,
    fock,
    fock_dm,
    identity,
    maximally_mixed_dm,
    projection,
    qeye,
    qft,
)
from torchquantum_open.operators.ensembles import rand_dm, rand_ket, rand_unitary
from torchquantum_open.operators.entangled import (
    bell_state,
    ghz_state,
    singlet_state,
    triplet_states,
    w_state,
)
from torchquantum_open.operators.fermions import fcreate, fdestroy
from torchquantum_open.operators.lattices import DissipativeIsing, Lattice, multisite_operator
from torchquantum_open.operators.spins import (
    jmat,
    sigmam,
    sigmap,
    sigmax,
    sigmay,
    sigmaz,
    spin_coherent,
    spin_state,
)
from torchquantum_open.operators.superoperators import (
    lindblad_dissipator,
    liouvillian,
    spost,
    spre,
    sprepost,
)
from torchquantum_open.plot.bloch import Bloch
from torchquantum_open.plot.curves import plot_expectation_values, plot_pulses
from torchquantum_open.plot.matrices import hinton, plot_fock_distribution
from torchquantum_open.plot.phase_space import anim_wigner, plot_wigner
from torchquantum_open.solvers.dynamic_dims.dfd_mesolve import DynamicDimsResult, dfd_mesolve
from torchquantum_open.solvers.ensemble.result import Interrupted, TrajectoryResult
from torchquantum_open.solvers.events.event import Event, Firing
from torchquantum_open.solvers.heom.heomsolve import heomsolve
from torchquantum_open.solvers.heom.state import HEOMResult
from torchquantum_open.solvers.low_rank.lr_mesolve import lr_mesolve
from torchquantum_open.solvers.low_rank.state import LowRankResult, LowRankState
from torchquantum_open.solvers.mcsolve import mcsolve
from torchquantum_open.solvers.mesolve import mesolve
from torchquantum_open.solvers.redfield.brmesolve import brmesolve
from torchquantum_open.solvers.redfield.tensor import bloch_redfield_tensor
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.sesolve import sesolve
from torchquantum_open.solvers.shifted.dsf_mcsolve import dsf_mcsolve
from torchquantum_open.solvers.shifted.dsf_mesolve import dsf_mesolve
from torchquantum_open.solvers.smesolve import smesolve
from torchquantum_open.solvers.ssesolve import ssesolve

__version__ = "0.1.0"

__all__ = [
    "Bloch",
    "BosonicBath",
    "CubicSpline",
    "DissipativeIsing",
    "DrudeLorentzBath",
    "DrudeLorentzPadeBath",
    "DynamicDimsResult",
    "Event",
    "FermionicBath",
    "Firing",
    "HEOMResult",
    "HEOMSolver",
    "Interrupted",
    "Lattice",
    "LorentzianBath",
    "LorentzianPadeBath",
    "LowRankResult",
    "LowRankState",
    "Module",
    "PiecewiseConstant",
    "Qobj",
    "QobjEvo",
    "QuantumObject",
    "QuantumObjectEvolution",
    "Result",
    "SolverError",
    "TrajectoryResult",
    "UnderDampedBath",
    "adjoint",
    "anim_wigner",
    "basis",
    "bell_state",
    "bloch_redfield_tensor",
    "brmesolve",
    "coherent",
    "coherent_dm",
    "concurrence",
    "conj",
    "correlation_2op_1t",
    "correlation_2op_2t",
    "correlation_3op_1t",
    "correlation_3op_2t",
    "cos",
    "cosm",
    "create",
    "cu",
    "dag",
    "destroy",
    "dfd_mesolve",
    "diag",
    "displace",
    "dot",
    "dsf_mcsolve",
    "dsf_mesolve",
    "eigen",
    "eigenenergies",
    "eigenstates",
    "eigsolve",
    "eigsolve_al",
    "eigvals",
    "entanglement",
    "entropy_conditional",
    "entropy_linear",
    "entropy_mutual",
    "entropy_relative",
    "entropy_vn",
    "exp",
    "expect",
    "expm",
    "eye",
    "fcreate",
    "fdestroy",
    "fidelity",
    "fock",
    "fock_dm",
    "ghz_state",
    "groundstate",
    "heomsolve",
    "hinton",
    "identity",
    "inv",
    "jmat",
    "ket2dm",
    "kron",
    "lindblad_dissipator",
    "liouvillian",
    "log",
    "logm",
    "lr_mesolve",
    "mat2vec",
    "matrix_element",
    "maximally_mixed_dm",
    "mcsolve",
    "mesolve",
    "momentum",
    "multisite_operator",
    "negativity",
    "norm",
    "normalize",
    "num",
    "operator_to_vector",
    "partial_transpose",
    "permute",
    "phase",
    "plot_expectation_values",
    "plot_fock_distribution",
    "plot_pulses",
    "plot_wigner",
    "position",
    "proj",
    "projection",
    "ptrace",
    "purity",
    "qeye",
    "qft",
    "qfunc",
    "rand_dm",
    "rand_ket",
    "rand_unitary",
    "sesolve",
    "sigmam",
    "sigmap",
    "sigmax",
    "sigmay",
    "sigmaz",
    "sin",
    "singlet_state",
    "sinm",
    "smesolve",
    "spectrum",
    "spectrum_correlation_fft",
    "spin_coherent",
    "spin_state",
    "spost",
    "spre",
    "sprepost",
    "sqrt",
    "sqrtm",
    "squeeze",
    "ssesolve",
    "steadystate",
    "steadystate_fourier",
    "svdvals",
    "tensor",
    "thermal_dm",
    "tidyup",
    "to_dense",
    "to_sparse",
    "tr",
    "tracedist",
    "trans",
    "transpose",
    "triplet_states",
    "unit",
    "variance",
    "vec2mat",
    "vector_to_operator",
    "versioninfo",
    "w_state",
    "wigner",
]
