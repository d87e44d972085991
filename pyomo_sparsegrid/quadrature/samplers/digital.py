"""The low-discrepancy sequences that SciPy lacks: Faure, Niederreiter and reverse Halton.

Each coordinate is a matrix, modulo a prime, times the digits of the point's number. Scrambling is
Matousek's (1998): a random triangular matrix on the left, and a random digital shift.
"""

import math
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array

Generator = np.random.Generator | None


def faure(dimension: int, numbers: Array, rng: Generator) -> Iterator[Array]:
    """Yield each coordinate of Faure's (1982) sequence: powers of Pascal's matrix."""
    base = next(prime for prime in _primes() if prime >= dimension)
    size = range(_digit_count(numbers, base))
    for power in range(dimension):
        rows = [[math.comb(j, i) * pow(power, abs(j - i), base) % base for j in size] for i in size]
        yield _coordinate(np.array(rows), base, numbers, rng)


def reverse_halton(dimension: int, numbers: Array, rng: Generator) -> Iterator[Array]:
    """Yield Halton's coordinates with each digit negated (Vandewoestyne and Cools, 2006)."""
    for base in islice(_primes(), dimension):
        yield _coordinate(
            (base - 1) * np.eye(_digit_count(numbers, base), dtype=int), base, numbers, rng
        )


def niederreiter(dimension: int, numbers: Array, rng: Generator) -> Iterator[Array]:
    """Yield each coordinate of Niederreiter's (1988) sequence in base 2.

    For the irreducible polynomial p of degree e, row ``e * k + u`` of the matrix is the Laurent
    expansion of ``x^(e - 1 - u) / p^(k + 1)``. Polynomials over GF(2) are held as integers' bits.
    """
    columns = _digit_count(numbers, 2)
    for polynomial in islice(_irreducible_polynomials(), dimension):
        degree = polynomial.bit_length() - 1
        power = 1
        rows = []
        for row in range(-(-columns // degree) * degree):
            if row % degree == 0:
                power = _times(power, polynomial)
            digits = _divide(1 << (degree - 1 - row % degree + columns), power)[0]
            rows.append([digits >> (columns - 1 - column) & 1 for column in range(columns)])
        yield _coordinate(np.array(rows), 2, numbers, rng)


def _coordinate(matrix: Array, base: int, numbers: Array, rng: Generator) -> Array:
    shift = np.zeros(len(matrix), int)
    if rng is not None:
        depth = max(len(matrix), int(32 / math.log2(base)))
        left = np.tril(rng.integers(base, size=(depth, len(matrix))), -1)
        np.fill_diagonal(left[: len(matrix)], rng.integers(1, base, size=len(matrix)))
        matrix = left @ matrix % base
        shift = rng.integers(base, size=depth)
    places = base ** np.arange(len(matrix) - 1, -1, -1)
    if base == 2:  # Digits add without carry, so a point is the XOR of its columns.
        table = np.array([places @ shift])
        for column in places @ matrix:
            table = np.append(table, table ^ column)
        values = table[numbers]
    else:
        digits = numbers[:, None] // base ** np.arange(matrix.shape[1]) % base
        values = (digits @ matrix.T + shift) % base @ places
    return (values + (0 if rng is None else 0.5)) / float(base) ** len(matrix)


def _digit_count(numbers: Array, base: int) -> int:
    return next(size for size in count(1) if base**size > numbers[-1])


def _primes() -> Iterator[int]:
    return (n for n in count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))


def _irreducible_polynomials() -> Iterator[int]:
    for candidate in count(2):
        divisors = range(2, 1 << (candidate.bit_length() + 1) // 2)
        if all(_divide(candidate, divisor)[1] for divisor in divisors):
            yield candidate


def _times(left: int, right: int) -> int:
    product = 0
    for bit in range(right.bit_length()):
        product ^= (left << bit) * (right >> bit & 1)
    return product


def _divide(remainder: int, divisor: int) -> tuple[int, int]:
    quotient = 0
    while (gap := remainder.bit_length() - divisor.bit_length()) >= 0:
        quotient = quotient | 1 << gap
        remainder = remainder ^ divisor << gap
    return quotient, remainder
