"""Each expression is evaluated once with QuTiP and once with us, on the same objects."""

import numpy as np
import pytest
import qutip

import torchquantum_open as tq
from tests.core.samples import assert_same, reference

OBJECTS = {
    "k": reference("ket", 1),
    "l": reference("ket", 2),
    "b": reference("bra", 3),
    "A": reference("oper", 4),
    "B": reference("oper", 5),
    "H": reference("herm", 6),
    "rho": reference("dm", 7),
    "v": reference("operator-ket", 8),
    "w": reference("operator-bra", 9),
    "S": reference("super", 10),
    "X": reference("oper", 11, (2,)),
    "T": reference("super", 12, (2,)),
    "u": reference("operator-ket", 13, (2,)),
    "M": reference("oper", 14, (2, 3, 4)),
    "m": reference("ket", 15, (2, 3, 4)),
    "one": qutip.Qobj(2 + 1j),
}

EXPRESSIONS = """
    k; b; A; v; w; S; one; -A; A + B; A - B; k + l; A + 2; 2j - A; A - 1.5; S + 1; k + 0; A / 3j
    sum([k, l]); A * B; A @ B; A * k; b * A; b * k; k * b; w * v; v * w; S * v; one * one
    2 * A; A * 2j; np.float64(2) * A; np.complex128(2j) * A; A * np.complex64(2j); np.int64(3) * A
    A**0; A**1; A**2; A**5; S**2; A & X; k & l; b & b; k & X; X & b; k & b; one & X; one & k
    q.tensor(X, A, X); q.tensor([k, l, X]); q.tensor(A); q.tensor(S, T); q.tensor(v, u); T & T
    A(k); S(A); S(k); A.dag(); k.dag(); v.dag(); S.dag(); A.trans(); k.trans(); A.conj()
    A.tr(); H.tr(); S.tr(); A.diag(); H.diag(); k.proj(); b.proj(); q.ket2dm(k); q.ket2dm(b)
    A[1, 2]; A[-1, 0]; A[1]; k[1]; k[1, 0]; A[1:3, ::-2]; A[:, 2]; A[[0, 1], [2, 3]]
    k.overlap(l); b.overlap(l); k.overlap(b); b.overlap(b); A.overlap(B); A.overlap(k)
    k.overlap(A); b.overlap(A); A.matrix_element(b, k); A.matrix_element(k, l)
    A.matrix_element(b, b); k.norm(); b.norm('max'); v.norm(); A.norm(); A.norm('fro')
    A.norm('one'); A.norm('max'); S.norm(); k.unit(); A.unit(); A.unit(norm='fro')
    M.ptrace(1); M.ptrace([2, 0]); M.ptrace([0, 1, 2]); M.ptrace([]); m.ptrace([2, 1])
    m.dag().ptrace(0); v.ptrace(1); q.ptrace(m, [0, 2]); M.permute([2, 0, 1])
    m.permute([1, 2, 0]); m.dag().permute([1, 2, 0]); v.permute([[1, 0], [3, 2]])
    S.permute([[1, 0], [3, 2]]); q.partial_transpose(M, [1, 0, 1]); q.partial_transpose(A, [0, 1])
    q.operator_to_vector(A); q.operator_to_vector(k)
    q.vector_to_operator(v); q.vector_to_operator(q.operator_to_vector(k & X))
    A.expm(); (1j * H).expm(); (S / 9).expm(); A.sinm(); A.cosm(); A.inv(); A.sqrtm(); rho.sqrtm()
    A.logm(); rho.logm(); A.copy().tidyup(0.5)
"""


@pytest.mark.parametrize("storage", ["dense", "sparse", "mixed"])
@pytest.mark.parametrize("expression", EXPRESSIONS.strip().replace("\n    ", "; ").split("; "))
def test_same_result_as_qutip(expression, storage):
    ours = {
        name: tq.Qobj(value).to(("dense", "sparse")[k % 2] if storage == "mixed" else storage)
        for k, (name, value) in enumerate(OBJECTS.items())
    }
    expected = eval(expression, {"q": qutip, "np": np, **OBJECTS})
    assert_same(eval(expression, {"q": tq, "np": np, **ours}), expected)


@pytest.mark.parametrize("name", OBJECTS)
def test_same_flags_as_qutip(name):
    for flag in ("isket", "isbra", "isoper", "isoperket", "isoperbra", "issuper", "isherm"):
        assert getattr(tq.Qobj(OBJECTS[name]), flag) == getattr(OBJECTS[name], flag)


def test_free_functions_under_every_name():
    A, k, b = (OBJECTS[name] for name in "Akb")
    expected = {
        "conj": A.conj(),
        "trans transpose": A.trans(),
        "dag adjoint": A.dag(),
        "tr": A.tr(),
        "diag": A.diag(),
        "norm": A.norm(),
        "svdvals": np.linalg.svdvals(A.full()),
        "unit normalize": A.unit(),
        "inv": A.inv(),
        "sqrt sqrtm": A.sqrtm(),
        "log logm": A.logm(),
        "exp expm": A.expm(),
        "sin sinm": A.sinm(),
        "cos cosm": A.cosm(),
        "tidyup to_dense to_sparse kron": A,
        "mat2vec": qutip.operator_to_vector(A),
    }
    for names, value in expected.items():
        for name in names.split():
            assert_same(getattr(tq, name)(A), value)
    assert_same(tq.vec2mat(tq.mat2vec(A)), A)
    assert_same(tq.proj(k), k.proj())
    assert_same(tq.permute(A, [1, 0]), A.permute([1, 0]))
    assert_same(tq.matrix_element(b, A, k), b * A * k)
    assert_same(tq.dot(b.dag(), k), b * k)
    assert_same(tq.dot(b.dag(), A, k), b * A * k)
    assert_same(tq.dot(A, A.trans()), (A.dag() * A.trans()).tr())


@pytest.mark.parametrize("p", [1, 2, 3.5, np.inf])
def test_p_norms(p):
    A, k = OBJECTS["A"], OBJECTS["k"]
    assert_same(tq.norm(A, p), np.linalg.norm(np.linalg.svdvals(A.full()), p))
    assert_same(tq.norm(k, p), np.linalg.norm(k.full().ravel(), p))
