"""Small symmetric systems inside kernels, where LAPACK's overhead would exceed the work."""

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel


@kernel
def factorise(matrix: Array, size: int) -> None:
    """Overwrite the leading block's lower triangle with L and its diagonal with 1/D: L·D·Lᵀ."""
    for column in range(size):
        inverse = 1.0 / matrix[column, column]
        matrix[column, column] = inverse
        for row in range(size - 1, column, -1):
            ratio = matrix[row, column] * inverse
            for inner in range(column + 1, row + 1):
                matrix[row, inner] -= ratio * matrix[inner, column]
            matrix[row, column] = ratio


@kernel
def substitute(factors: Array, vector: Array, size: int) -> None:
    """Overwrite `vector` with the solution of the factorised system."""
    for row in range(size):
        for column in range(row):
            vector[row] -= factors[row, column] * vector[column]
    for row in range(size - 1, -1, -1):
        vector[row] *= factors[row, row]
        for column in range(row + 1, size):
            vector[row] -= factors[column, row] * vector[column]
