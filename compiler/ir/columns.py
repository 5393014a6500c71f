"""Cut a table that has a column for each element into an array for each variable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, Role
from driftline.compiler.ir.program import Variable

Shaped = TypeVar("Shaped", bound=Variable | Node)


def split_columns(owners: Sequence[Shaped], table: NDArray[Any]) -> dict[Shaped, NDArray[Any]]:
    """Each one's part of the last axis, in its own shape. Any further columns are left out."""
    parts: dict[Shaped, NDArray[Any]] = {}
    start = 0
    for owner in owners:
        parts[owner] = table[..., start : start + owner.size].reshape(
            (*table.shape[:-1], *owner.shape)
        )
        start += owner.size
    return parts


def by_name(variables: Sequence[Variable], table: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {variable.name: part for variable, part in split_columns(variables, table).items()}


def by_symbol(
    variables: Sequence[Variable], role: Role, table: NDArray[Any]
) -> dict[Node, NDArray[Any]]:
    return split_columns([variable.symbol(role) for variable in variables], table)


def element_label(name: str, shape: tuple[int, ...], flat_index: int) -> str:
    at = np.unravel_index(flat_index, shape)
    return f"{name}[{','.join(map(str, at))}]" if shape else name
