"""Small vector operations that are cheaper inline than through BLAS."""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, inlined, inlined_sum, kernel, summing_kernel


class Chart(NamedTuple):
    """An affine, block-diagonal map from free coordinates to parameter values.

    Each row of `blocks` is (first value, values, first coordinate, coordinates,
    position in `basis`, or -1 for the identity). `basis` holds one direction per coordinate,
    end to end, and `dual` the matching rows of the inverse map.
    """

    centre: Floats
    blocks: Ints
    basis: Floats
    dual: Floats


def make_chart(centre: Floats, pieces: list[tuple[int, Floats]]) -> Chart:
    """Pack (first value, basis with one direction a column) pairs into a chart."""
    rows, coordinate, position = [], 0, 0
    for first, basis in pieces:
        identity = np.array_equal(basis, np.eye(len(basis)))
        rows.append(
            (first, basis.shape[0], coordinate, basis.shape[1], -1 if identity else position)
        )
        coordinate += basis.shape[1]
        position += basis.size
    bases = [basis for _, basis in pieces]
    return Chart(
        centre.copy(),
        np.array(rows, dtype=np.int64),
        np.concatenate([basis.T.ravel() for basis in bases]),
        np.concatenate([np.linalg.solve(basis.T @ basis, basis.T).ravel() for basis in bases]),
    )


@summing_kernel
def total(values: Floats) -> float:
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@summing_kernel
def dot(left: Floats, right: Floats) -> float:
    result = 0.0
    for i in range(left.size):
        result += left[i] * right[i]
    return result


@kernel
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def store(target: Floats, first: Floats, second: Floats) -> None:
    """Write two vectors end to end. Slice assignment would add seconds of compilation."""
    for i in range(target.size):
        target[i] = first[i] if i < first.size else second[i - first.size]


# Slices cost reference counts, and signed indexes a check that stops vectorising,
# so the inner loops below take offsets.


@inlined_sum
def dot_at(left: Floats, left_first: int, right: Floats, right_first: int, size: int) -> float:
    result = 0.0
    for i in range(size):
        result += left[np.uint64(left_first + i)] * right[np.uint64(right_first + i)]
    return result


@inlined
def add_at(
    target: Floats, first: int, factor: float, source: Floats, source_first: int, size: int
) -> None:
    for i in range(size):
        target[np.uint64(first + i)] += factor * source[np.uint64(source_first + i)]


@kernel
def shift(values: Floats, blocks: Ints, directions: Floats, coordinates: Floats) -> None:
    """Move `values` in place along a chart's directions."""
    for b in range(blocks.shape[0]):
        first, size, coordinate, count, position = blocks[b]
        if position < 0:
            add_at(values, first, 1.0, coordinates, coordinate, size)
            continue
        for j in range(count):
            if coordinates[coordinate + j] != 0:
                add_at(
                    values,
                    first,
                    coordinates[coordinate + j],
                    directions,
                    position + j * size,
                    size,
                )


@kernel
def project(values: Floats, blocks: Ints, directions: Floats) -> Floats:
    """Return the inner product of `values` with each of a chart's directions."""
    result = np.zeros(blocks[-1, 2] + blocks[-1, 3])
    for b in range(blocks.shape[0]):
        first, size, coordinate, count, position = blocks[b]
        if position < 0:
            add_at(result, coordinate, 1.0, values, first, size)
            continue
        for j in range(count):
            result[coordinate + j] = dot_at(values, first, directions, position + j * size, size)
    return result


@kernel
def to_values(chart: Chart, coordinates: Floats) -> Floats:
    values = chart.centre.copy()
    shift(values, chart.blocks, chart.basis, coordinates)
    return values


@kernel
def to_coordinates(chart: Chart, values: Floats) -> Floats:
    offsets = values.copy()
    add_scaled(offsets, -1.0, chart.centre)
    return project(offsets, chart.blocks, chart.dual)
