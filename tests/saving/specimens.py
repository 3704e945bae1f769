"""One small value of every kind. Each result is of a problem with a closed form."""

import math
from functools import cache

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.core.dims import Dims, Restricted

TIMES = [0.0, 0.5, 1.0]
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
SEED = 2**100 + 7
SOLVERS = ["mesolve", "mcsolve", "smesolve", "heomsolve"]
SOLVERS += ["lr_mesolve", "dfd_mesolve", "dsf_mesolve", "dsf_mcsolve"]


def plain_values():
    return {
        "none": None,
        "numbers": [True, -3, 0.1, -0.0, 2**200, -(2**53) - 1, math.inf, -math.inf, math.nan],
        "complex": [1 - 2j, complex(math.inf, 0.5)],
        "text": 'ρ "a"\n\0',
        "keys": {1: "int", (2, "b"): "tuple", None: "none", 0.5: "float", "kind": "qobj"},
        "empty": [[], (), {}],
        "array": np.arange(6, dtype=np.int16).reshape(2, 3),
        "scalars": [np.float32(1.5), np.uint64(2**64 - 1), np.bool_(True), np.str_("up")],
        "strings": np.array([["a", "ψφ"]]),
        "tensor": torch.tensor([1 + 2j, 3], dtype=torch.complex64),
        "sparse tensor": torch.tensor([[0.0, 2], [3, 0]]).to_sparse(),
        "seed": np.random.SeedSequence([1, SEED], spawn_key=(4,)),
    }


def objects():
    space = (Restricted([3, 3], 1), 2)
    knots = [0.0, 1, 2, 3]
    squares = np.array(knots) ** 2
    sx, sz = tq.sigmax(), tq.sigmaz()
    return {
        "ket": tq.Qobj([1, 2j, 3, 4, 5, 6], dims=[2, 3]),
        "sparse": tq.destroy(3).to_sparse(),
        "batch": torch.tensor([1.0, 2]) * tq.sigmay().to(torch.complex64).to_sparse(),
        "choi": tq.Qobj(np.outer([1, 0, 0, 1], [1, 0, 0, 1]), superrep="choi"),
        "restricted": tq.Qobj([1, 2, 3, 4, 5, 6], dims=Dims(space, (1,))),
        "driven": tq.QobjEvo(
            [
                sz,
                [sx, 2.0],
                [sx, tq.CubicSpline(knots, squares)],
                [sz, tq.PiecewiseConstant(knots, [1, 2, 3])],
                [sz, squares],
            ],
            tlist=knots,
            order=1,
        )
        + tq.QobjEvo([tq.sigmap(), "exp(1j*w*t)"], args={"w": 2.0}).dag(),
        "untimed": tq.QobjEvo([sx, squares]),
        "mixture": tq.LowRankState([0.6 * tq.basis(3, 0), 0.8 * tq.basis(3, 2)]),
    }


def cavity(solver, **keywords):
    """A coherent state of amplitude 1, which turns and decays."""
    return solver(
        lambda ops, _: ops[0].dag() * ops[0],
        tq.basis(6, 0),
        TIMES,
        lambda ops, _: [ops[0]],
        [tq.destroy(6)],
        [1.0],
        e_ops=lambda ops, _: {"a": ops[0]},
        **keywords,
    )


def decay(solver, *others, **keywords):
    """The excited population is exp(−t)."""
    e_ops = {"Pe": tq.basis(2, 0).proj()}
    return solver(tq.sigmaz(), tq.basis(2, 0), TIMES, *others, e_ops=e_ops, **keywords)


def dephasing(**keywords):
    """C(t) = 0.1 exp(−t), so ⟨σx⟩ = exp(−0.4 (t − 1 + exp(−t)))."""
    bath = tq.BosonicBath(tq.sigmaz(), [0.1], [1.0], [], [], tag="noise")
    plus = tq.Qobj([1, 1]).unit()
    return tq.heomsolve(0 * tq.sigmaz(), bath, 6, plus, TIMES, e_ops=[tq.sigmax()], **keywords)


def failed(solver, *arguments, **keywords):
    with pytest.raises(tq.SolverError) as caught:
        solver(*arguments, **keywords)
    return caught.value.result


@cache
def results():
    sm, kept = tq.sigmam(), {"ntraj": 3, "seed": SEED, "options": {"keep_runs_results": True}}
    half = tq.Event(tq.basis(2, 0).proj(), level=0.5, name="half")
    a = tq.destroy(8)
    return {
        "mesolve": decay(tq.mesolve, [sm], events=half, saveat=TIMES, **TIGHT),
        "mcsolve": decay(tq.mcsolve, [sm], saveat=TIMES, **kept),
        "smesolve": decay(
            tq.smesolve,
            [],
            [sm],
            heterodyne=True,
            dt=0.01,
            store_measurement=True,
            saveat=TIMES,
            **kept,
        ),
        "heomsolve": dephasing(options={"store_ados": True}, **TIGHT),
        "lr_mesolve": tq.lr_mesolve(0 * a, tq.basis(8, 1), TIMES, [a], e_ops=[a.dag() * a]),
        "dfd_mesolve": tq.dfd_mesolve(
            lambda dims, _: 0.2 * (tq.destroy(dims[0]) + tq.create(dims[0])),
            tq.basis(3, 0),
            TIMES,
            None,
            [20],
            e_ops=lambda dims, _: [tq.num(dims[0])],
        ),
        "dsf_mesolve": cavity(tq.dsf_mesolve, **TIGHT),
        "dsf_mcsolve": cavity(tq.dsf_mcsolve, **kept | {"ntraj": 2}),
    }


def everything():
    return {**plain_values(), **objects(), **results()}
