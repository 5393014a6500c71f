"""The constants and polynomial coefficients of our elementary functions, derived at import."""

import math
from collections.abc import Callable
from decimal import Context
from fractions import Fraction

import numpy as np

# B2, B4, ..., B16
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_EXTRA_TERMS = 12


def _economised(
    term: Callable[[int], float], low: float, high: float, count: int
) -> tuple[float, ...]:
    """Shorten a power series to `count` terms, spreading its error evenly over [low, high].

    Each higher power is traded for the lower ones of a Chebyshev polynomial (Lanczos, 1956).
    """
    terms = np.array([term(k) for k in range(count + _EXTRA_TERMS)])
    changes = np.zeros_like(terms)
    for degree in range(len(terms) - 1, count - 1, -1):
        nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        monic = np.poly((high + low) / 2 + (high - low) / 2 * nodes)[::-1]
        changes[: degree + 1] -= (terms[degree] + changes[degree]) * monic
    return tuple((terms + changes)[:count].tolist())


def _parts(value: Fraction, count: int) -> tuple[float, ...]:
    """Floats of falling size whose sum is `value`, to 53 bits for each."""
    head = float(value)
    return (head, *_parts(value - Fraction(head), count - 1)) if count > 1 else (head,)


def _arccot(n: int) -> Fraction:
    return sum((Fraction((-1) ** k, (2 * k + 1) * n ** (2 * k + 1)) for k in range(40)), Fraction())


def _zeta_less_one(s: int) -> float:
    """ζ(s) - 1 by Euler-Maclaurin summation."""
    n = 16
    terms = [k**-s for k in range(2, n)] + [n ** (1 - s) / (s - 1), n**-s / 2]
    for j, bernoulli in enumerate(_BERNOULLI, 1):
        rising = math.perm(s + 2 * j - 2, 2 * j - 1)
        terms.append(bernoulli * rising / math.factorial(2 * j) * n ** (1 - s - 2 * j))
    return math.fsum(terms)


def _lgamma_term(k: int) -> float:
    if k == 0:  # 1 - Euler's constant, from the fact that lgamma(1) is 0
        return math.fsum(_zeta_less_one(s) / s for s in range(2, 60))
    return (-1) ** (k + 1) * _zeta_less_one(k + 1) / (k + 1)


_PI = 16 * _arccot(5) - 4 * _arccot(239)  # Machin's formula
HALF_PI = _parts(_PI / 2, 3)
LN2 = _parts(Fraction(Context(prec=40).ln(2)), 2)
LOG10_E = _parts(1 / Fraction(Context(prec=40).ln(10)), 2)
TWO_THIRDS = _parts(Fraction(2, 3), 2)

# exp(r) = 1 + r + r² P(r) for |r| <= ln(2) / 2. The shorter one is good to a tenth of an ulp.
EXP = _economised(lambda k: 1 / math.factorial(k + 2), -0.347, 0.347, 10)
EXP_FINE = _economised(lambda k: 1 / math.factorial(k + 2), -0.347, 0.347, 11)
# log((1 + s) / (1 - s)) = 2s + s³ P(s²) = 2s + 2s³/3 + s⁵ Q(s²) for |s| <= 3 - 2√2
LOG = _economised(lambda k: 2 / (2 * k + 3), 0.0, 0.0295, 7)
LOG_FINE = _economised(lambda k: 2 / (2 * k + 5), 0.0, 0.0295, 8)
LOG_WIDE = _economised(lambda k: 2 / (2 * k + 3), 0.0, 1 / 9, 10)  # P, for |s| <= 1/3
# log(1 + y) = y - y²/2 + y³/3 - y⁴ P(y) for |y| <= 1/16
LOG_REST = _economised(lambda k: (-1) ** k / (k + 4), -1 / 16, 1 / 16, 9)
# sin(r) = r + r³ P(r²) and cos(r) = 1 + r² Q(r²) for |r| <= 0.86, a little past π/4
SIN = _economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0.0, 0.74, 7)
COS = _economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 0.0, 0.74, 7)
# atan(t) = t + t³ P(t²) for |t| <= tan(π/8)
ATAN = _economised(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0.0, 0.1716, 11)
# lgamma(2 + t) = t P(t) for |t| <= 1/2
LGAMMA = _economised(_lgamma_term, -0.5, 0.5, 19)
# lgamma(x) = (x - 1/2) log(x) - x + log(2π) / 2 + P(1/x²) / x for x >= 8.5
STIRLING = tuple(b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, 1))


MILLS_PIVOT = 5.0


def _scaled_normal_tail(t: float) -> float:
    """(a + 5) P(Z > a) exp(a² / 2), in which t = (a - 5) / (a + 5). It is smooth on [-1, 1]."""
    a = MILLS_PIVOT * (1 + t) / (1 - t)
    if a < 1.5:
        return (a + MILLS_PIVOT) * 0.5 * math.erfc(a / math.sqrt(2)) * math.exp(a * a / 2)
    fraction = a
    for k in range(250, 0, -1):  # Laplace's continued fraction
        fraction = a + k / fraction
    return (a + MILLS_PIVOT) / (fraction * math.sqrt(2 * math.pi))


def _interpolated(function: Callable[[float], float], count: int) -> tuple[float, ...]:
    """The polynomial that meets a function at the Chebyshev points of [-1, 1]."""
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    terms = np.array([function(point) for point in points])
    for k in range(1, count):  # divided differences, then Newton's form multiplied out
        terms[k:] = (terms[k:] - terms[k - 1 : -1]) / (points[k:] - points[:-k])
    for k in range(count - 2, -1, -1):
        terms[k:-1] -= points[k] * terms[k + 1 :]
    return tuple(terms.tolist())


MILLS = _interpolated(_scaled_normal_tail, 23)
