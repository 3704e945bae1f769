"""Models as functions of `(op_list, dsf_params)`."""

import torch

import torchquantum_open as tq


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def drive(ops, strength):
    return strength * (ops[0] + ops[0].dag())


def kerr(ops, strength):
    return drive(ops, strength) + 0.1 * ops[0].dag() ** 2 * ops[0] ** 2


def loss(ops, _):
    return ops


def moments(ops, _):
    return {"n": ops[0].dag() * ops[0], "a": ops[0]}


def shifted(solver, H, cutoff, times, params, c_ops=loss, start=None, **keywords):
    start = tq.basis(cutoff, 0) if start is None else start
    keywords = {"e_ops": moments, "progress_bar": False} | keywords
    return solver(H, start, times, c_ops, [tq.destroy(cutoff)], dsf_params=params, **keywords)


def full(H, cutoff, times, params, c_ops=loss, start=None, **keywords):
    ops, start = [tq.destroy(cutoff)], tq.basis(cutoff, 0) if start is None else start
    keywords = {"e_ops": moments(ops, params), "progress_bar": False} | keywords
    return tq.mesolve(H(ops, params), start, times, c_ops(ops, params), **keywords)


def assert_close(found, expected, atol):
    torch.testing.assert_close(found, expected, rtol=0, atol=atol)
