"""Any string gives a value or a ValueError, and runs nothing."""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchquantum_open as tq
from torchquantum_open.core.coefficients import expression

ARGS = {"w": 1.3, "s": 0.8, "A": 0.4 - 0.2j}
TIMES = [0.0, 0.7, 1.0, 1.6, 2.5]
SETTINGS = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
AWKWARD = [
    *("9**9**9**9", "9" * 9999, "1e999", "1e999-1e999", "0x" + "f" * 9000, "1<<10**9", "1//0"),
    *("t\0", "\0", "\ud800", "t#\udfff", "'\\d'", "1if t else 2", "0x1for t", "t is 1", "1(t)"),
    *("-" * 9999 + "t", "~" * 9999 + "t", "not " * 2400 + "t", "t**" * 3000 + "t", "[" * 9999),
    *("t if t else " * 800 + "t", "lambda:" * 1400 + "t", "t" + ".t" * 4000, "t<" * 4000 + "t"),
    *("t or " * 1900 + "t", "(t>0)&" * 1500 + "(t>0)", "erf(" * 199 + "1j" + ")" * 199),
    *("__import__('this')", "open('made', 'w')", "exec('1')", "np.load('made')", "f'{t}'"),
    *("().__class__.__base__", "[t for t in ()]", "(w := 1)", "cos(*t)", "max(*t, 1)", "await t"),
]

ATOMS = st.sampled_from(
    [*"ttttws012A", "pi", "np.pi", "2j", ".5", "1e308", "1e-320", "True", "None", "x", "''", "()"]
)
FUNCTIONS = st.sampled_from([*expression._FUNCTIONS, "np.cos", "spe.erf", "np.load", "eval", "t"])
PAIRED = st.sampled_from([*expression._FUNCTIONS_OF_TWO, "cos"])
INFIX = st.sampled_from([*"++--**//%<>&|^@,.", "**", "//", "==", "<=", " and ", " or ", " in "])
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{}{}{}".format, inner, INFIX, inner),
        st.builds("({}{})".format, st.sampled_from(["-", "+", "~", "not ", ""]), inner),
        st.builds("{}({})".format, FUNCTIONS, inner),
        st.builds("{}({}, {})".format, PAIRED, inner, inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
    ),
    max_leaves=6,
)
CHARACTERS = st.characters(exclude_categories=())


def outcome(text):
    """The finite values or the ValueError's message. There may be no warning either way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = tq.coefficient(text, args=ARGS)(TIMES)
        except ValueError as error:
            found = str(error)
    assert not caught
    if isinstance(found, str):
        assert "the coefficient" in found
        assert len(found.encode()) < 1500
    else:
        assert found.shape == (len(TIMES),)
        assert found.isfinite().all()
    return found


@settings(SETTINGS, max_examples=150)
@given(st.text(CHARACTERS) | st.text("tw01.ejx_+-*/()<=,'\\ \n#"))
def test_any_text(text):
    outcome(text)


@settings(SETTINGS, max_examples=200)
@given(FORMULAS, st.integers(0, 40), st.sampled_from(["", *"()-. j'\\\0\n"]))
def test_nearly_valid_formulas(text, place, slip):
    outcome(text)
    outcome(text[:place] + slip + text[place + 1 :])


@pytest.mark.parametrize("text", AWKWARD, ids=lambda text: ascii(text[:12]))
def test_awkward_strings(text):
    outcome(text)


def test_limits_are_exact_and_stated():
    assert outcome("t" + " " * 9999)[1] == 0.7
    assert "at most 10000 characters, got 10001" in outcome("t" + " " * 10_000)
    assert outcome("-" * 200 + "t")[1] == 0.7
    for text in ("-" * 201 + "t", "-" * 9999 + "t", "(" * 201 + "t" + ")" * 201, "t+" * 4000 + "t"):
        assert "nested more than 200 deep" in outcome(text)


AUDITED = """
import ast, sys
import torchquantum_open as tq

def try_all(texts):
    for text in texts:
        try:
            tq.coefficient(text, args={"w": 2})(0.5)
        except ValueError:
            pass

texts, events = ast.literal_eval(sys.stdin.read()), set()
try_all(["erf(1j*w)", "é"])  # These load SciPy and Python's table of characters.
sys.addaudithook(lambda event, _: events.add(event))
try_all(texts)
print(*sorted(events - {"builtins.id", "object.__getattr__", "sys._getframe"}))
"""


def test_a_string_is_parsed_and_nothing_is_run_imported_or_opened():
    texts, root = ascii([*AWKWARD, "np.cos(w*t)"]), Path(tq.__file__).parents[1]
    command = [sys.executable, "-c", AUDITED]
    done = subprocess.run(
        command, input=texts, cwd=root, capture_output=True, text=True, timeout=300
    )
    assert (done.stdout.split(), done.stderr) == (["compile"], "")


@pytest.mark.filterwarnings("ignore:.*[cC]ython")
@pytest.mark.parametrize(
    "text",
    [
        *("np.cos(w*t)", "exp(-(t/s)**2)", "A*(t>1)", "A if 1 <= t < 2 else -w", "erf(t-1)*pi"),
        *("1j*conj(A*exp(1j*w*t))", "A*((t>0.5)&(t<2)|(t==0))", "max(t,1)-min(w,t)", "(1j*t)**2"),
        *("np.heaviside(t-1,0.5)", "np.where(t>1,A,t)", "pow(t,w)+np.power(2,t)", "np.mod(t,s)"),
        *("np.maximum(0,np.square(t)-1)", "np.conjugate(A)*np.log2(1+t)", "sin(t)/t if t else 1"),
    ],
)
def test_strings_of_qutip_users(text):
    with qutip.CompilationOptions(use_cython=False):
        theirs = qutip.coefficient(text, args=ARGS)
    np.testing.assert_allclose(outcome(text), [theirs(t) for t in TIMES], atol=1e-14)


def test_bitwise_operators_join_only_comparisons():
    assert "is not allowed" in outcome("3 & 1")


@pytest.mark.parametrize("text", ["w*sqrt(t-1)**3 if t>1 else 0", "where(t<=1,0,w*(t-1)**1.5)"])
def test_a_branch_not_taken_stays_out_of_the_gradient(text):
    w = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    H = [[tq.sigmax(), text]]
    result = tq.sesolve(H, tq.basis(2, 0), [0, 2], e_ops=[tq.sigmaz()], args={"w": w})
    result.expect[0][-1].backward()
    assert w.grad.item() == pytest.approx(-0.8 * math.sin(0.8 * 0.7), abs=1e-6)
