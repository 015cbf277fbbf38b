"""Which variables a set of equations determines, from its structure alone."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching


def matched(rows: list[list[int]]) -> list[int | None]:
    """A largest set of pairs: for each row, one of its variables that no other row has."""
    columns = {key: k for k, key in enumerate(dict.fromkeys(key for row in rows for key in row))}
    if not columns:
        return [None] * len(rows)
    indices = [columns[key] for row in rows for key in row]
    starts = np.cumsum([0, *map(len, rows)])
    graph = csr_matrix((np.ones(len(indices)), indices, starts), (len(rows), len(columns)))
    keys = list(columns)
    partners = maximum_bipartite_matching(graph, perm_type="column").tolist()
    return [None if k < 0 else keys[k] for k in partners]


def undetermined(rows: list[list[int]], unknowns: Iterable[int]) -> set[int]:
    """The unknowns that some largest matching leaves without a row."""
    partners = matched(rows)
    users: dict[int, list[int | None]] = {}
    for row, partner in zip(rows, partners, strict=True):
        for key in row:
            users.setdefault(key, []).append(partner)
    found = set(unknowns).difference(partners)
    stack = list(found)
    while stack:
        for partner in users.get(stack.pop(), ()):
            if partner is not None and partner not in found:
                found.add(partner)
                stack.append(partner)
    return found
