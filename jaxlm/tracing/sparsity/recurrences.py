"""The patterns that follow from carry[t + 1] = A carry[t] + forcing[t], with A boolean.

A short recurrence is followed turn by turn. In a long one, an element of the carry that feeds back
into itself gets one set for all turns, and the sets follow from what reaches what in a graph.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from jaxlm.numerics import HostArray
from jaxlm.tracing.sparsity.sets import ColumnSets, Pattern, boolean_matrix

# This many turns are always followed one by one.
_FEW_TURNS = 8
# So are this many, if they are too few to spread a dependence over all that is connected.
_MOST_TURNS = 256
# Along longer chains in a graph, all that is connected shares one set.
_LONGEST_CHAIN = 64


class Recurrence(NamedTuple):
    """Rows are the elements of the moving carry, then of the ys. Turns are in the order of xs."""

    feedback: csr_array  # A, or A for each turn, one below the other
    forcing: Pattern  # a row for each turn, or one for all

    @property
    def turns(self) -> int:
        """For how many turns A is given."""
        return int(self.feedback.shape[0] // self.forcing.shape[1])


def product_by_turn(sets: ColumnSets, matrix: csr_array, rows: int, patterns: Pattern) -> Pattern:
    """A matrix of `rows` rows times each turn's pattern. Either may be given once for all turns."""
    if matrix.shape[0] == rows:
        return sets.product(matrix, patterns.T).T
    places, columns = matrix.tocoo().coords
    patterns = np.broadcast_to(patterns, (matrix.shape[0] // rows, matrix.shape[1]))
    members = patterns[places // rows, columns]
    return sets.union_by(places, members, matrix.shape[0]).reshape(-1, rows)


def _reachable(
    sets: ColumnSets, targets: HostArray, sources: HostArray, patterns: Pattern
) -> Pattern:
    """For each node of a graph, the union of its own pattern and of all that lead to it."""

    def components(kind: str) -> HostArray:
        graph = boolean_matrix(targets, sources, (len(patterns),) * 2)
        return np.asarray(connected_components(graph, connection=kind)[1])

    labels, count = components("strong"), len(patterns)
    patterns = np.array(sets.union_by(labels, patterns, count))
    between = labels[targets] != labels[sources]
    targets, sources = labels[targets[between]], labels[sources[between]]
    for _ in range(_LONGEST_CHAIN):
        if not len(targets):
            return patterns[labels]
        is_open, must_wait = np.zeros((2, count), bool)
        is_open[targets] = True
        must_wait[targets[is_open[sources]]] = True
        ready, now = np.flatnonzero(is_open & ~must_wait), ~must_wait[targets]
        groups = np.concatenate([ready, targets[now]])
        members = patterns[np.concatenate([ready, sources[now]])]
        patterns[ready] = sets.union_by(groups, members, count)[ready]
        targets, sources = targets[~now], sources[~now]
    rest = components("weak")
    return sets.union_by(rest, patterns, count)[rest[labels]]


def _turn_by_turn(
    sets: ColumnSets, recurrence: Recurrence, carry: Pattern, order: HostArray
) -> tuple[Pattern, Pattern] | None:
    """The carry at the start of each turn, and at the end. None if it grows too fast to follow."""
    feedback, forcing = recurrence
    size, rows = len(carry), forcing.shape[1]
    history = np.empty((len(order), size), np.int32)
    for done, t in enumerate(order):
        history[t], first = carry, t % recurrence.turns * rows
        targets, sources = feedback[first : first + size].tocoo().coords
        members = np.concatenate([forcing[t % len(forcing), :size], carry[sources]])
        carry = sets.union_by(np.concatenate([np.arange(size), targets]), members, size)
        if recurrence.turns == len(forcing) == 1 and sets.are_equal(carry, history[t]):
            history[order[done:]] = history[t]
            break
        now, before = sets.entries(carry), sets.entries(history[t])
        if done >= _FEW_TURNS and now + (now - before) * (len(order) - done - 1) > sets.limit:
            return None
    return history, carry


def carry_patterns(
    sets: ColumnSets, recurrence: Recurrence, start: Pattern, order: HostArray | None
) -> tuple[Pattern, Pattern]:
    """The carry at the start of each turn or of any, and at the end.

    `order` lists the turns as they are taken. Without it, there may be any number of them.
    """
    size, forcing = len(start), recurrence.forcing[:, : len(start)]
    places, sources = recurrence.feedback.tocoo().coords
    turns, targets = np.divmod(places, recurrence.forcing.shape[1])
    turns, sources, targets = (a[targets < size] for a in (turns, sources, targets))
    if order is not None and len(order) * size <= sets.most_work:
        graph = boolean_matrix(targets, sources, (size, size))
        extent = np.bincount(connected_components(graph, connection="weak")[1]).max()
        is_short = len(order) <= max(_FEW_TURNS, min(extent, _MOST_TURNS))
        if is_short and (followed := _turn_by_turn(sets, recurrence, start, order)):
            return followed
        labels = connected_components(graph, connection="strong")[1]
        recurs = (np.bincount(labels)[labels] > 1) | graph.diagonal()
        varies = recurrence.turns > 1 or len(forcing) > 1
        edges = len(targets) * len(order) // recurrence.turns
        if varies and not recurs.all() and edges <= sets.most_work:
            # A node for each element at each time, but one for all times if the element recurs.
            nodes = np.arange(size) + size * np.outer(np.arange(len(order) + 1), ~recurs)
            before, after = nodes[:-1][order], nodes[1:][order]
            turns = turns if recurrence.turns > 1 else np.arange(len(order))[:, None]
            seeds = np.vstack([start, np.broadcast_to(forcing, after.shape)])
            seeds = sets.union_by(np.vstack([nodes[0], after]), seeds, nodes.size)
            ends = after[turns, targets].ravel(), before[turns, sources].ravel()
            patterns = _reachable(sets, *ends, seeds)
            return patterns[before], patterns[nodes[-1]]
    seeds = np.broadcast_to(sets.union(start, sets.union_along(forcing, [0])[0]), size)
    end = _reachable(sets, targets, sources, seeds)
    return end[None], end
