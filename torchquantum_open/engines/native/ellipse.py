"""Where a generator's spectrum lies, and the Chebyshev series that suits it best.

The series has a rate R, a shape q and a frequency ω. Its polynomials have the size rᵏ on the
ellipse z = iω + R (w + q/w − 1 − q), |w| = r. The one with r = 1 touches the imaginary axis; it is
a stretch of that axis for q = −1, a circle for q = 0 and a stretch of a real line for q = 1.

Only the cost of a solve depends on what is found here. Each step checks its own error.
"""

import math
from typing import NamedTuple

import numpy as np

from torchquantum_open.engines.native.generator import Generator, apply
from torchquantum_open.engines.native.jit import inlined, kernel, subroutine
from torchquantum_open.engines.native.workspace import (
    SPARE,
    Workspace,
    combine,
    dot,
    row,
    second_plane,
)

SURVEY_PRODUCTS = 12
MAX_TERMS = 4096
# A short Arnoldi process falls about this short of the edge of a spectrum.
_MARGIN = 1.04
# A product that keeps less of its square than this, as under an offset of the energy, is projected
# twice. Otherwise rounding spoils the basis, and puts false points near zero.
_CANCELLED = 0.05


class Ellipse(NamedTuple):
    rate: float
    shape: float
    frequency: float
    radius: float  # the r that holds the spectrum
    step: float


@inlined
def _growth(rate: float, shape: float, radius: float) -> float:
    """The largest real part on an ellipse."""
    return rate * (radius - 1) * (1 - shape / radius)


@subroutine
def envelope(rate: float, shape: float, step: float, k: int) -> tuple[float, float]:
    """The logarithm of a bound on term k's weight anywhere in the step, and how fast that grows.

    It is Cauchy's estimate, on the ellipse that makes it least.
    """
    pace = k / (rate * step)
    if pace <= 1 - shape:
        return 0.0, 0.0
    radius = 0.5 * (pace + math.sqrt(max(0.0, pace * pace + 4 * shape)))
    growth = _growth(rate, shape, radius)
    return step * growth - k * math.log(radius), growth


@subroutine
def terms_needed(rate: float, shape: float, radius: float, step: float, error: float) -> int:
    """Where the terms fall below `error`, for a spectrum within `radius`. At most MAX_TERMS."""
    low, high = np.int64(0), np.int64(MAX_TERMS)
    log_radius, log_error = math.log(radius), math.log(error)
    while high - low > 1:
        k = (low + high) // 2
        small = envelope(rate, shape, step, k)[0] + k * log_radius < log_error
        low, high = (low, k) if small else (k, high)
    return int(high)


@subroutine
def _project_out(work: Workspace, size: int, plane: int, j: int, hessenberg: np.ndarray) -> None:
    """Take from product j its parts along the basis, and add them to column j."""
    vectors, out = work.vectors, row(work, 2 + j)
    for i in range(j + 1):
        basis, imaginary = row(work, 1 + i), 0.0
        real = dot(vectors, basis, out, size)
        combine(vectors, 1.0, out, -real, basis, size)
        if size > plane:
            imaginary = dot(vectors, basis, out + plane, plane)
            imaginary -= dot(vectors, basis + plane, out, plane)
            combine(vectors, 1.0, out, imaginary, basis + plane, plane)
            combine(vectors, 1.0, out + plane, -imaginary, basis, plane)
        hessenberg[i, j] += complex(real, imaginary)


@kernel
def _arnoldi(
    generator: Generator, work: Workspace, count: int, values: np.ndarray, hessenberg: np.ndarray
) -> int:
    """Arnoldi's process for Σ values[k] Gₖ, from `count` random entries. Returns its length."""
    vectors, size, plane, spare = work.vectors, generator.size, generator.plane, row(work, SPARE)
    scatter = np.uint64(1)
    for i in range(size):
        scatter = scatter * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        vectors[row(work, 1) + i] = scatter / 2.0**63 - 1 if i % plane < count else 0.0
    norm = math.sqrt(dot(vectors, row(work, 1), row(work, 1), size))
    for j in range(hessenberg.shape[1]):
        at, out = row(work, 1 + j), row(work, 2 + j)
        combine(vectors, 1 / norm, at, 0.0, at, size)
        second = second_plane(generator, work, at)
        for k in range(len(values)):
            target = spare if k else out
            apply(generator, work.team, k, vectors, work.matrices, at, second, target, values[k])
            if k:
                combine(vectors, 1.0, out, 1.0, spare, size)
        before = dot(vectors, out, out, size)
        _project_out(work, size, plane, j, hessenberg)
        if dot(vectors, out, out, size) < _CANCELLED * before:
            _project_out(work, size, plane, j, hessenberg)
        norm = math.sqrt(dot(vectors, out, out, size))
        hessenberg[j + 1, j] = norm
        if not norm * norm > 1e-16 * before:
            return j + 1
    return hessenberg.shape[1]


def survey(generator: Generator, work: Workspace, count: int, values: np.ndarray) -> np.ndarray:
    """Points that outline the spectrum of Σ values[k] Gₖ on `count` entries."""
    if not count:  # a state of zeros reaches no entry
        return np.zeros(1, np.complex128)
    hessenberg = np.zeros((SURVEY_PRODUCTS + 1, SURVEY_PRODUCTS), np.complex128)
    length = _arnoldi(generator, work, count, values, hessenberg)
    square = hessenberg[:length, :length]
    is_real = generator.size == generator.plane
    return np.linalg.eigvals(square.real if is_real else square).astype(np.complex128)


class Demands(NamedTuple):
    """What a series must meet, and what its terms cost."""

    longest_step: float
    error: float  # relative to the state, in a unit of time
    cancellation: float  # the logarithm of how far terms may exceed the state
    step_cost: float  # in terms
    output_cost: float  # of the outputs in a unit of time, as a share of a term's cost


@subroutine
def _assess(
    points: np.ndarray, demands: Demands, shape: float, rate: float, step: float
) -> tuple[float, float, float]:
    """The cost of a unit of time in terms, the radius, and the step that cancellation allows."""
    # The distances from the foci ±√q to a point of radius r add up to r + |q|/r.
    focus_x, focus_y, reach = math.sqrt(max(shape, 0.0)), math.sqrt(max(-shape, 0.0)), 0.0
    for k in range(len(points)):
        x, y = 0.5 * (points[k].real / rate + 1 + shape), 0.5 * points[k].imag / rate
        to_one = math.sqrt((x - focus_x) ** 2 + (y - focus_y) ** 2)
        reach = max(reach, to_one + math.sqrt((x + focus_x) ** 2 + (y + focus_y) ** 2))
    radius = max(1.0, 0.5 * (reach + math.sqrt(max(0.0, reach * reach - 4 * abs(shape)))))
    step = min(step, demands.cancellation / max(_growth(rate, shape, radius), 1e-300))
    step = demands.longest_step / math.ceil(demands.longest_step / step)
    terms = terms_needed(rate, shape, radius, step, min(demands.error * step, 1e-3))
    if 2 * terms > MAX_TERMS:
        return np.inf, radius, step
    return (terms + demands.step_cost) / step + terms * demands.output_cost, radius, step


@kernel
def _search(points: np.ndarray, extent: float, demands: Demands, found: np.ndarray) -> float:
    """Walk downhill from a few starts. `found` gets the rate, shape, radius and step."""
    least = np.inf
    for start in range(3):
        shape, rate, step = start - 1.0, extent * (0.3 if start == 2 else 0.55), 100 / extent
        best, stride = _assess(points, demands, shape, rate, step), 0.25
        while stride > 0.01:
            moved = False
            for way in range(10):
                by = stride if way % 2 else -stride
                new_shape = max(-1.0, min(1.0, shape + (by if way < 6 else 0.0)))
                new_rate = rate * math.exp(by * (0.0, 0.5, -0.5, 1.0, 0.0)[way // 2])
                new_step = best[2] * math.exp(4 * by) if way >= 8 else step
                trial = _assess(points, demands, new_shape, new_rate, new_step)
                if trial[0] < 0.995 * best[0]:
                    best, shape, rate, step, moved = trial, new_shape, new_rate, new_step, True
            stride *= 1.0 if moved else 0.4
        if best[0] < least:
            least, found[0], found[1], found[2], found[3] = best[0], rate, shape, best[1], best[2]
    return least


def fit(points: np.ndarray, hermitian: bool, demands: Demands) -> tuple[Ellipse, float]:
    """The cheapest series for a spectrum with this outline, and its cost for a unit of time."""
    frequency = 0.0 if hermitian else 0.5 * float(points.imag.max() + points.imag.min())
    points = _MARGIN * (points - 1j * frequency)
    extent = max(float(np.abs(points).max()), 1 / demands.longest_step)
    found = np.ones(4)
    cost = _search(points, extent, demands, found)
    rate, shape, radius, step = found.tolist()
    return Ellipse(rate, shape, frequency, radius, step), cost
