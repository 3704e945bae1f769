"""Open quantum systems in PyTorch, with QuTiP's names. Everything public is imported here."""

from torchquantum_open import gates
from torchquantum_open._versioninfo import about, versioninfo
from torchquantum_open.analysis.arnoldi_lindblad import eigsolve_al
from torchquantum_open.analysis.coherence import coherence_function_g1, coherence_function_g2
from torchquantum_open.analysis.correlation import (
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    correlation_3op_2t,
)
from torchquantum_open.analysis.floquet.basis import FloquetBasis
from torchquantum_open.analysis.floquet.fsesolve import fsesolve
from torchquantum_open.analysis.heom_solver import HEOMSolver
from torchquantum_open.analysis.spectrum import spectrum, spectrum_correlation_fft
from torchquantum_open.analysis.steady.fourier import steadystate_fourier
from torchquantum_open.analysis.steady.steadystate import steadystate
from torchquantum_open.core.coefficients import CubicSpline as CubicSpline
from torchquantum_open.core.coefficients import PiecewiseConstant
from torchquantum_open.core.coefficients.factory import coefficient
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
    groundstate,
)
from torchquantum_open.core.eigen.functions import eigvals as eigvals
from torchquantum_open.core.errors import SolverError
from torchquantum_open.core.linalg import (
    adjoint,
    dag,
    matrix_element,
    normalize,
    partial_transpose,
    permute,
    proj,
    ptrace,
    tensor,
    tidyup,
    tr,
    trans,
    unit,
)
from torchquantum_open.core.linalg import conj as conj
from torchquantum_open.core.linalg import cos as cos
from torchquantum_open.core.linalg import cosm as cosm
from torchquantum_open.core.linalg import diag as diag
from torchquantum_open.core.linalg import dot as dot
from torchquantum_open.core.linalg import exp as exp
from torchquantum_open.core.linalg import expm as expm
from torchquantum_open.core.linalg import inv as inv
from torchquantum_open.core.linalg import kron as kron
from torchquantum_open.core.linalg import log as log
from torchquantum_open.core.linalg import logm as logm
from torchquantum_open.core.linalg import norm as norm
from torchquantum_open.core.linalg import sin as sin
from torchquantum_open.core.linalg import sinm as sinm
from torchquantum_open.core.linalg import sqrt as sqrt
from torchquantum_open.core.linalg import sqrtm as sqrtm
from torchquantum_open.core.linalg import svdvals as svdvals
from torchquantum_open.core.linalg import transpose as transpose
from torchquantum_open.core.module import Module
from torchquantum_open.core.qobj import Qobj, QuantumObject
from torchquantum_open.core.qobjevo import QobjEvo, QuantumObjectEvolution
from torchquantum_open.measures.distances import (
    bures_angle,
    bures_dist,
    fidelity,
    hellinger_dist,
    hilbert_dist,
    tracedist,
)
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
from torchquantum_open.measures.gates import average_gate_fidelity, process_fidelity
from torchquantum_open.measures.phase_space.distributions import qfunc, wigner
from torchquantum_open.measures.separability import concurrence, negativity
from torchquantum_open.operators.algebra import commutator, expand_operator, qeye_like, qzero_like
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
    n_thermal,
    num,
    phase,
    position,
    squeeze,
    thermal_dm,
)
from torchquantum_open.operators.channels import (
    kraus_to_choi,
    kraus_to_super,
    to_choi,
    to_kraus,
    to_super,
)
from torchquantum_open.operators.diagonals import charge, qdiags, tunneling
from torchquantum_open.operators.discrete import (
    basis,
    bra,
    fock,
    fock_dm,
    identity,
    ket,
    maximally_mixed_dm,
    projection,
    qeye,
    qft,
    qutrit_basis,
    qzero,
    swap,
    zero_ket,
)
from torchquantum_open.operators.discrete import eye as eye
from torchquantum_open.operators.ensembles import rand_dm, rand_herm, rand_ket, rand_unitary
from torchquantum_open.operators.entangled import (
    bell_state,
    ghz_state,
    singlet_state,
    triplet_states,
    w_state,
)
from torchquantum_open.operators.fermions import fcreate, fdestroy
from torchquantum_open.operators.kinds import (
    isbra,
    isherm,
    isket,
    isoper,
    isoperbra,
    isoperket,
    issuper,
)
from torchquantum_open.operators.labels import (
    state_index_number,
    state_number_enumerate,
    state_number_index,
)
from torchquantum_open.operators.lattices import DissipativeIsing, Lattice, multisite_operator
from torchquantum_open.operators.restricted import (
    enr_destroy,
    enr_fock,
    enr_identity,
    enr_nstates,
    enr_state_dictionaries,
    enr_thermal_dm,
)
from torchquantum_open.operators.restricted_subsystems import enr_ptrace, enr_tensor
from torchquantum_open.operators.spins import (
    jmat,
    sigmam,
    sigmap,
    sigmax,
    sigmay,
    sigmaz,
    spin_coherent,
    spin_J_set,
    spin_Jm,
    spin_Jp,
    spin_Jx,
    spin_Jy,
    spin_Jz,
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
from torchquantum_open.plot.histogram import matrix_histogram
from torchquantum_open.plot.levels import plot_energy_levels
from torchquantum_open.plot.matrices import hinton, plot_fock_distribution
from torchquantum_open.plot.phase_space import anim_wigner, plot_wigner
from torchquantum_open.saving.files import qload, qsave
from torchquantum_open.solvers.dynamic_dims.dfd_mesolve import DynamicDimsResult, dfd_mesolve
from torchquantum_open.solvers.ensemble.result import Interrupted, TrajectoryResult
from torchquantum_open.solvers.events.event import Event, Firing
from torchquantum_open.solvers.heom.heomsolve import heomsolve
from torchquantum_open.solvers.heom.state import HEOMResult
from torchquantum_open.solvers.low_rank.lr_mesolve import lr_mesolve
from torchquantum_open.solvers.low_rank.state import LowRankResult, LowRankState
from torchquantum_open.solvers.mcsolve import mcsolve
from torchquantum_open.solvers.mesolve import mesolve
from torchquantum_open.solvers.propagator import propagator
from torchquantum_open.solvers.redfield.brmesolve import brmesolve
from torchquantum_open.solvers.redfield.tensor import bloch_redfield_tensor
from torchquantum_open.solvers.result import Result
from torchquantum_open.solvers.reusable import MCSolver, MESolver, SESolver
from torchquantum_open.solvers.sesolve import sesolve
from torchquantum_open.solvers.shifted.dsf_mcsolve import dsf_mcsolve
from torchquantum_open.solvers.shifted.dsf_mesolve import dsf_mesolve
from torchquantum_open.solvers.shifted.result import ShiftedResult, ShiftedTrajectoryResult
from torchquantum_open.solvers.smesolve import smesolve
from torchquantum_open.solvers.ssesolve import ssesolve

__version__ = "0.1.0"

# The names imported above as `x as x` are public too. NumPy or SciPy has them and QuTiP does not,
# so a star import leaves them out rather than replace those in a user's script.
__all__ = [
    "Bloch",
    "BosonicBath",
    "DissipativeIsing",
    "DrudeLorentzBath",
    "DrudeLorentzPadeBath",
    "DynamicDimsResult",
    "Event",
    "FermionicBath",
    "Firing",
    "FloquetBasis",
    "HEOMResult",
    "HEOMSolver",
    "Interrupted",
    "Lattice",
    "LorentzianBath",
    "LorentzianPadeBath",
    "LowRankResult",
    "LowRankState",
    "MCSolver",
    "MESolver",
    "Module",
    "PiecewiseConstant",
    "Qobj",
    "QobjEvo",
    "QuantumObject",
    "QuantumObjectEvolution",
    "Result",
    "SESolver",
    "ShiftedResult",
    "ShiftedTrajectoryResult",
    "SolverError",
    "TrajectoryResult",
    "UnderDampedBath",
    "about",
    "adjoint",
    "anim_wigner",
    "average_gate_fidelity",
    "basis",
    "bell_state",
    "bloch_redfield_tensor",
    "bra",
    "brmesolve",
    "bures_angle",
    "bures_dist",
    "charge",
    "coefficient",
    "coherence_function_g1",
    "coherence_function_g2",
    "coherent",
    "coherent_dm",
    "commutator",
    "concurrence",
    "correlation_2op_1t",
    "correlation_2op_2t",
    "correlation_3op_1t",
    "correlation_3op_2t",
    "create",
    "cu",
    "dag",
    "destroy",
    "dfd_mesolve",
    "displace",
    "dsf_mcsolve",
    "dsf_mesolve",
    "eigen",
    "eigenenergies",
    "eigenstates",
    "eigsolve",
    "eigsolve_al",
    "enr_destroy",
    "enr_fock",
    "enr_identity",
    "enr_nstates",
    "enr_ptrace",
    "enr_state_dictionaries",
    "enr_tensor",
    "enr_thermal_dm",
    "entanglement",
    "entropy_conditional",
    "entropy_linear",
    "entropy_mutual",
    "entropy_relative",
    "entropy_vn",
    "expand_operator",
    "expect",
    "fcreate",
    "fdestroy",
    "fidelity",
    "fock",
    "fock_dm",
    "fsesolve",
    "gates",
    "ghz_state",
    "groundstate",
    "hellinger_dist",
    "heomsolve",
    "hilbert_dist",
    "hinton",
    "identity",
    "isbra",
    "isherm",
    "isket",
    "isoper",
    "isoperbra",
    "isoperket",
    "issuper",
    "jmat",
    "ket",
    "ket2dm",
    "kraus_to_choi",
    "kraus_to_super",
    "lindblad_dissipator",
    "liouvillian",
    "lr_mesolve",
    "mat2vec",
    "matrix_element",
    "matrix_histogram",
    "maximally_mixed_dm",
    "mcsolve",
    "mesolve",
    "momentum",
    "multisite_operator",
    "n_thermal",
    "negativity",
    "normalize",
    "num",
    "operator_to_vector",
    "partial_transpose",
    "permute",
    "phase",
    "plot_energy_levels",
    "plot_expectation_values",
    "plot_fock_distribution",
    "plot_pulses",
    "plot_wigner",
    "position",
    "process_fidelity",
    "proj",
    "projection",
    "propagator",
    "ptrace",
    "purity",
    "qdiags",
    "qeye",
    "qeye_like",
    "qft",
    "qfunc",
    "qload",
    "qsave",
    "qutrit_basis",
    "qzero",
    "qzero_like",
    "rand_dm",
    "rand_herm",
    "rand_ket",
    "rand_unitary",
    "sesolve",
    "sigmam",
    "sigmap",
    "sigmax",
    "sigmay",
    "sigmaz",
    "singlet_state",
    "smesolve",
    "spectrum",
    "spectrum_correlation_fft",
    "spin_J_set",
    "spin_Jm",
    "spin_Jp",
    "spin_Jx",
    "spin_Jy",
    "spin_Jz",
    "spin_coherent",
    "spin_state",
    "spost",
    "spre",
    "sprepost",
    "squeeze",
    "ssesolve",
    "state_index_number",
    "state_number_enumerate",
    "state_number_index",
    "steadystate",
    "steadystate_fourier",
    "swap",
    "tensor",
    "thermal_dm",
    "tidyup",
    "to_choi",
    "to_dense",
    "to_kraus",
    "to_sparse",
    "to_super",
    "tr",
    "tracedist",
    "trans",
    "triplet_states",
    "tunneling",
    "unit",
    "variance",
    "vec2mat",
    "vector_to_operator",
    "versioninfo",
    "w_state",
    "wigner",
    "zero_ket",
]
