"""A bath's spectrum in any of its forms, called by the machinery that calls coefficients.

That machinery knows one variable. A spectrum that also depends on time gets both as w + it.
"""

import ast
import inspect
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import tensor_on, to_tensor, widen
from torchquantum_open.core.coefficients import Coefficient
from torchquantum_open.core.coefficients.calling import Caller, Evaluate, NotFinite, function_caller
from torchquantum_open.core.coefficients.expression import Expression
from torchquantum_open.core.coefficients.function import Function, Network, with_dict
from torchquantum_open.core.coefficients.probe import sample_checked
from torchquantum_open.core.coefficients.watch import Watch
from torchquantum_open.core.matrix.checks import broadcast_batches
from torchquantum_open.core.terms import Args
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.core.with_qutip import is_qutip_coefficient

# The steps of the differences at w = 0, as fractions of the Hamiltonian's size.
_STEPS = 0.5 ** np.arange(3, 30)
_SMOOTH = 1e-6


class Slope(NamedTuple):
    """S'(0) in the shape (*batch, len(times)), and up to which w it serves as S'(w)."""

    value: Tensor
    reach: float


class Spectrum:
    """S(w), or S(w, t) if it is `timed`.

    Attributes:
        unit: the energy that stands in for the size of a Hamiltonian that is all but zero.
    """

    unit = 1.0

    def __init__(self, name: str, evaluate: Evaluate, timed: bool = False) -> None:
        self.name, self.timed = name, timed
        # A caller remembers its shortcut, and frequencies with a derivative may need another.
        self._plain, self._varied = evaluate, copy(evaluate)

    def __call__(self, w: Tensor, times: Tensor) -> Tensor:
        """Real values at `w` of shape (*batch, len(times), k); its own batch axes broadcast."""
        points = torch.complex(w, times[:, None].expand(w.shape)) if self.timed else w
        evaluate = self._varied if is_varied(points) else self._plain
        if is_varied(points):
            points, places = points.flatten(), np.arange(w.numel())
        else:
            distinct, places = np.unique(host_array(points), return_inverse=True)
            points = tensor_on(distinct, w.device)
        values = sample_checked(lambda at: self._checked(evaluate, at), points, self.name)
        batch = broadcast_batches(tuple(values.shape[:-1]), tuple(w.shape[:-2]))
        index = tensor_on(places.reshape(*w.shape[:-2], -1), w.device).expand(*batch, -1)
        return values.expand(*batch, -1).gather(-1, index).unflatten(-1, w.shape[-2:])

    def require_finite_slopes(self, w: np.ndarray, times: Tensor, moving: bool) -> None:
        """Refuse NaN in the derivative at `w` to the parameters, and to w itself if `moving`."""
        points = np.unique(w + 1j * host_array(times)[:, None] if self.timed else w)
        for to_w in (False, True)[: 1 + moving]:
            watch, own = Watch(self.name), points[points.real != 0] if to_w else points
            if not len(own):
                continue
            with watch.isolated():
                at = tensor_on(own, times.device).requires_grad_(to_w)
                with watch:
                    total = (self._varied if to_w else self._plain)(at).sum().real
                if not (watch.leaves and total.requires_grad):
                    continue
                slopes = torch.autograd.grad(total, watch.leaves, materialize_grads=True)
                if not all(np.isfinite(host_array(slope)).all() for slope in slopes):
                    raise ValueError(
                        f"{self.name} has a derivative that is not finite. torch.where also "
                        "differentiates the branch that it does not take, so give that a harmless "
                        "w, as in torch.where(w == 0, 1, w); and keep exp from overflowing, with "
                        "torch.sigmoid or .clamp()"
                    )

    def slope_at_zero(self, scale: float, times: Tensor) -> Slope | None:
        """None if S jumps at 0 or has a kink there.

        Autograd would be misled by the branch that most thermal spectra have for w = 0.
        """
        scale = scale if scale > _SMOOTH * self.unit else self.unit
        steps = scale * _STEPS
        w = tensor_on(np.concatenate([-steps, [0], steps]), times.device)
        try:
            values = self(w.expand(len(times), -1), times)
        except ValueError as error:
            error.add_note(
                "A derivative to H at a degenerate level needs the spectrum very near w = 0: "
                "compute it in float64, with expm1 for exp(x) - 1."
            )
            raise
        below, middle, above = values.split([len(steps), 1, len(steps)], -1)
        widths = tensor_on(2 * steps, times.device)
        central, kink = (above - below) / widths, (above + below - 2 * middle) / widths
        slopes = (4 * central[..., 1:] - central[..., :-1]) / 3
        kinks = np.abs(host_array(2 * kink[..., 1:] - kink[..., :-1]))
        found, sizes = host_array(slopes), np.abs(host_array(values)).max(-1, keepdims=True)
        rounding = np.finfo(float).eps * sizes / steps[2:]
        doubts = np.abs(np.diff(found)) + np.maximum(kinks[..., 1:], kinks[..., :-1]) + rounding
        best = doubts.argmin(-1)[..., None]
        allowed = _SMOOTH * (np.abs(found[..., 1:]) + sizes / scale)
        if np.take_along_axis(doubts > allowed, best, -1).any():
            return None
        value = slopes.gather(-1, tensor_on(best + 1, times.device))[..., 0]
        return Slope(value, 1e-2 * float(steps[best + 1].min()))

    def _checked(self, evaluate: Evaluate, points: Tensor) -> Tensor:
        try:
            values = widen(evaluate(points))
        except NotFinite as error:
            _, point, cause = error.args
            raise self._not_finite(complex(point), cause) from error.__cause__
        if values.device != points.device:
            raise ValueError(
                f"{self.name} gives values on {values.device}, but H is on {points.device}; "
                "move its tensors there with .to()"
            )
        found = host_array(values).reshape(-1, len(points))
        if (bad := ~np.isfinite(found).all(0)).any():
            raise self._not_finite(complex(host_array(points)[bad][0]), "got NaN or infinity")
        if np.abs(found.imag).max() > 1e-12 * np.abs(found.real).max():
            raise ValueError(
                f"{self.name} must be real, got complex values; the equation has no Lamb shift, "
                "so take the real part and add the shift to H"
            )
        return values.real

    def _not_finite(self, point: complex, cause: str) -> ValueError:
        advice = "define it at every difference of two energies, of either sign"
        if point.real == 0:
            advice = "return its limit there, as in `2 * T if w == 0 else ...`"
        return ValueError(
            f"{self.name} has no finite value at w = {point.real:.12g} ({cause}); {advice}"
        )


def read_spectrum(spec: Any, name: str, args: Args, params: Any) -> Spectrum:
    if hasattr(spec, "power_spectrum"):
        return bath_spectrum(spec.power_spectrum, name)
    if isinstance(spec, str):
        return _from_text(spec, name, args)
    if isinstance(spec, Coefficient):
        return _from_coefficient(spec._bind(args, params), name)
    if is_qutip_coefficient(spec) and type(spec).__name__ != "InterCoefficient":
        return _of_time_and_frequency(lambda t, args: spec(t, args), name, args)
    if isinstance(spec, nn.Module):
        return Spectrum(name, Network(spec, name)._evaluator())
    if not callable(spec) or hasattr(spec, "dims"):
        raise TypeError(
            f"{name} must be a function of w, a string in w, a module or a bath, got "
            f"{type(spec).__name__}; for a flat spectrum write lambda w: rate"
        )
    names = _parameter_names(spec)
    if names[:2] == ["p", "w"]:
        return Spectrum(name, function_caller(lambda w: spec(params, w), name))
    if names[:1] == ["t"] or "w" in names[1:]:
        return _of_time_and_frequency(spec, name, args)
    return Spectrum(name, Function(spec, name, args)._evaluator())


def _from_coefficient(spec: Coefficient, name: str) -> Spectrum:
    """As in QuTiP, samples run over w, while a string or function has it among its `args`."""
    if isinstance(spec, Expression):
        return _from_text(spec._text, name, spec._current(spec._args))
    if isinstance(spec, Function):
        function, args, params = spec._current(spec._call)
        if getattr(function, "func", None) is with_dict and is_qutip_coefficient(function.args[0]):
            function = function.args[0]
        return read_spectrum(function, name, {k: v for k, v in args.items() if k != "w"}, params)
    if any(isinstance(part, Expression | Function) for part in spec.modules()):
        raise TypeError(
            f"{name} is a sum or product of strings or functions, in which t and w cannot be told "
            "apart; write it as one string in w, or as one function"
        )
    return Spectrum(name, spec._sample)


def bath_spectrum(method: Callable[[Any], Any], name: str) -> Spectrum:
    """From a bath's method, which is likely to take a whole tensor or a whole array."""

    def on_tensor(w: Tensor) -> Tensor:
        values = method(w)
        if not isinstance(values, Tensor):
            raise TypeError("the method does not work on tensors")
        return values

    def on_array(w: Tensor) -> Tensor:
        if is_varied(w):
            raise TypeError("an array would drop the derivative to w")
        return to_tensor(method(host_array(w).copy()), name, w.device)

    return Spectrum(name, Caller(function_caller(method, name), [on_tensor, on_array], name))


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _of_time_and_frequency(function: Callable[..., Any], name: str, args: Args) -> Spectrum:
    """`f(t, w)`, or `f(t, args)` with the frequency in `args["w"]`."""
    bound = Function(function, name, {**(args or {}), "w": 0.0})
    bound._of_time()  # refuses missing args

    def call(point: Any) -> Any:
        given = {key: np.real(point) if key == "w" else value for key, value in bound.args.items()}
        t = np.imag(point)
        return function(t, given) if bound._style == "args" else function(t, **given)

    return Spectrum(name, function_caller(call, name), timed=True)


class _Renamed(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        part = {"w": "real(t)", "t": "imag(t)"}.get(node.id)
        return node if part is None else ast.parse(part, mode="eval").body


def _from_text(text: str, name: str, args: Args) -> Spectrum:
    timed = "t" in Expression(text, name)._variables
    renamed = ast.unparse(_Renamed().visit(ast.parse(text.strip(), mode="eval")))
    return Spectrum(name, Expression(renamed, name, args)._evaluator(), timed)
