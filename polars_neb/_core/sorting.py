"""A counting sort, which NumPy has only for integers of up to 16 bits."""

import numpy as np

from polars_neb._core.arrays import Ints, spans
from polars_neb._core.kernels import kernel

_ROWS_AT_A_TIME = 1 << 20


@kernel
def place_in_order(number: Ints, first_row: int, next_place: Ints, order: Ints) -> None:
    """Put a run of rows into `order`. `next_place` says where each number's next row goes."""
    for row in range(len(number)):
        order[next_place[number[row]]] = first_row + row
        next_place[number[row]] += 1


def order_by(number: Ints, first_place: Ints) -> Ints:
    """The rows, with those of number k in their own order from `first_place[k]` on."""
    order = np.empty(len(number), dtype=np.int64)
    next_place = first_place.astype(np.int64)
    for rows in spans(len(number), _ROWS_AT_A_TIME):
        place_in_order(number[rows], rows.start, next_place, order)
    return order
