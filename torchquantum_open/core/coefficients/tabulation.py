"""Coefficients to one table of polynomial pieces."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchquantum_open.core.arguments import CPU, tensor_on
from torchquantum_open.core.coefficients import legendre
from torchquantum_open.core.coefficients.base import Coefficient, Sum, Survey, check_batches
from torchquantum_open.core.coefficients.calling import without_autocast
from torchquantum_open.core.coefficients.legendre import ORDER
from torchquantum_open.core.coefficients.pieces import (
    Pieces,
    Window,
    absorb_shifts,
    common_edges,
    multiply,
)
from torchquantum_open.core.coefficients.probe import check_finite
from torchquantum_open.core.coefficients.sampler import subdivide
from torchquantum_open.core.table import Table
from torchquantum_open.core.tracking import host_array, is_varied

# A product, as the sorted factors in it: the number of each base, and whether it is conjugated.
Recipe = tuple[tuple[int, bool], ...]
_MOST_CANCELLATION = 100


@without_autocast()
def tabulate(
    coefficients: Sequence[Coefficient],
    strengths: Sequence[float],
    start: float,
    stop: float,
    tolerance: float,
    resolution: float = math.inf,
    device: torch.device = CPU,
) -> Table:
    """A table on [start, stop] with ∫ strengthₖ |cₖ − tableₖ| dt ≲ tolerance for each k.

    A strength is the norm of the operator that the coefficient multiplies. Functions are probed at
    least every `resolution`. Conjugate coefficients get exactly conjugate columns.
    """
    if not (start < stop and math.isfinite(stop - start) and tolerance > 0 and resolution > 0):
        raise ValueError(
            "tabulate needs finite start < stop and a positive tolerance and resolution, "
            f"got {start}, {stop}, {tolerance} and {resolution}"
        )
    window = Window(float(start), float(stop), tolerance, resolution, torch.device(device))
    bases, sums = _factorise(coefficients)
    surveys = [base._survey(window) for base in bases]
    # A coefficient and its conjugate are one problem.
    demands: dict[Recipe, float] = defaultdict(float)
    for recipes, strength in zip(sums, strengths, strict=True):
        for recipe, count in recipes.items():
            demands[min(recipe, _conjugate(recipe))] += strength * count * len(recipes)
    fitted = _fit_bases(surveys, demands)
    check_batches([pieces.polynomials.shape[:-2] for pieces in fitted])
    for base, pieces in zip(bases, fitted, strict=True):
        check_finite(host_array(pieces.polynomials).sum(-1), pieces.edges[:-1], base._name)
    products = {}
    for recipe, strength in demands.items():
        product = _multiply(recipe, fitted)
        if product.degree >= ORDER and not all(surveys[base].exact for base, _ in recipe):
            product = _lower_degree(product, strength, tolerance)
        products[recipe] = absorb_shifts(product)
    edges = common_edges(list(products.values()))
    aligned = {recipe: product.on(edges) for recipe, product in products.items()}
    sharp = np.any([column.sharp for column in aligned.values()], axis=0)
    return Table(edges, _stack([_column(recipes, aligned) for recipes in sums]), sharp)


def _column(recipes: Counter[Recipe], aligned: dict[Recipe, Pieces]) -> Tensor:
    """The polynomials of a sum of products."""
    parts = []
    for recipe, count in recipes.items():
        part = (aligned.get(recipe) or aligned[_conjugate(recipe)].conj()).polynomials
        parts.append(part if count == 1 else count * part)
    return parts[0] if len(parts) == 1 else _stack(parts).sum(-2)


def _factorise(
    coefficients: Sequence[Coefficient],
) -> tuple[list[Coefficient], list[Counter[Recipe]]]:
    """The distinct bases, and each coefficient as a sum of their products.

    Sums are multiplied out, so that each summand keeps its own jumps and their derivatives.
    """
    known: dict[Hashable, tuple[int, Coefficient]] = {}

    def expand(coefficient: Coefficient, conjugated: bool) -> Counter[Recipe]:
        factors: list[Counter[Recipe]] = []
        for base, flag in coefficient._factors():
            if isinstance(base, Sum):
                parts = (expand(summand, flag != conjugated) for summand in base._summands())
                factors.append(sum(parts, Counter()))
            else:
                number, _ = known.setdefault(base._identity(), (len(known), base))
                factors.append(Counter([((number, flag != conjugated),)]))
        return reduce(_multiply_out, factors)

    sums = [expand(coefficient, False) for coefficient in coefficients]
    return [base for _, base in known.values()], sums


def _multiply_out(left: Counter[Recipe], right: Counter[Recipe]) -> Counter[Recipe]:
    product: Counter[Recipe] = Counter()
    for a, m in left.items():
        for b, n in right.items():
            product[tuple(sorted(a + b))] += m * n
    return product


def _conjugate(recipe: Recipe) -> Recipe:
    return tuple(sorted((base, not conjugated) for base, conjugated in recipe))


def _fit_bases(surveys: Sequence[Survey], demands: dict[Recipe, float]) -> list[Pieces]:
    """Fit each base once, well enough for every product that it enters."""
    strengths = [0.0] * len(surveys)
    for recipe, strength in demands.items():
        if all(surveys[base].exact for base, _ in recipe):
            continue
        counts = Counter(base for base, _ in recipe)
        for base, count in counts.items():
            if not surveys[base].exact:
                others = (counts - Counter([base])).elements()
                weight = count * math.prod(surveys[other].size() for other in others)
                strengths[base] = max(strengths[base], strength * weight)
    return [survey.pieces(strength) for survey, strength in zip(surveys, strengths, strict=True)]


def _multiply(recipe: Recipe, bases: Sequence[Pieces]) -> Pieces:
    factors = [bases[base].conj() if flag else bases[base] for base, flag in recipe]
    product = multiply(_without_cancellation(factors) if len(factors) > 2 else factors)
    phases = tuple(factor for factor in recipe if bases[factor[0]].polynomials.is_complex())
    if phases and phases == _conjugate(phases):
        return replace(product, polynomials=product.polynomials.real)
    return product


def _without_cancellation(factors: list[Pieces]) -> list[Pieces]:
    """On pieces so short that the terms of their product do not far exceed its values."""
    edges = common_edges(factors)
    excesses = []
    for factor in factors:
        terms = host_array(factor.on(edges).polynomials)
        values = terms @ np.linspace(0, 1, 5) ** np.arange(factor.degree + 1)[:, None]
        excess = np.abs(terms).sum(-1) / (np.abs(values).max((-2, -1))[..., None] + 1e-300)
        excesses.append(np.nan_to_num(excess).reshape(-1, len(edges) - 1).max(0, initial=1))
    cancels = np.log(excesses).sum(0) > math.log(_MOST_CANCELLATION)
    if not cancels.any():
        return factors
    # In k parts, each factor's excess falls to about 1 + excess/k.
    parts = np.where(cancels, np.ceil(np.sum(excesses, 0) / 2), 1).clip(max=1000).astype(int)
    edges = np.union1d(subdivide(edges[:-1], edges[1:], parts), edges)
    return [factor.on(edges) for factor in factors]


def _lower_degree(product: Pieces, strength: float, tolerance: float) -> Pieces:
    """Refit a product of fits with degree 7, on pieces as much shorter as that needs."""
    edges, terms = product.edges, host_array(product.polynomials)
    powers = np.arange(product.degree + 1)[:, None]
    places = np.linspace(0, 1, 9)
    samples = terms @ legendre.NODES**powers
    refit = legendre.series(samples) @ legendre.TO_POWERS @ places ** powers[:ORDER]
    miss = np.abs(refit - terms @ places**powers).max(-1)
    sizes = np.abs(samples).mean(-1)
    allowed = tolerance * (sizes @ np.diff(edges))[..., None]
    if strength > 0:
        allowed = allowed.clip(max=tolerance / strength)
    allowed = np.maximum(3 * allowed / (edges[-1] - edges[0]), 1e-14 * sizes + 1e-300)
    excess = (miss / allowed).reshape(-1, len(edges) - 1).max(0, initial=0)
    # Halving makes up for the doubled frequency, in a derivative that the values may not show.
    least = 2 if is_varied(product.polynomials) else 1
    parts = np.ceil(excess ** (1 / ORDER)).clip(least).astype(int)
    finer = product.on(np.union1d(subdivide(edges[:-1], edges[1:], parts), edges))
    at_nodes = tensor_on(legendre.NODES**powers, finer.polynomials.device)
    values = finer.polynomials @ at_nodes.to(finer.polynomials.dtype)
    return replace(finer, polynomials=legendre.interpolate(values))


def _stack(columns: Sequence[Tensor]) -> Tensor:
    if len(columns) == 1:
        return columns[0].unsqueeze(-2)
    order = max(column.shape[-1] for column in columns)
    dtype = reduce(torch.promote_types, (column.dtype for column in columns))
    if len({(column.shape, column.dtype) for column in columns}) > 1:
        padded = [pad(column.to(dtype), (0, order - column.shape[-1])) for column in columns]
        columns = torch.broadcast_tensors(*padded)
    return torch.stack(list(columns), -2)
