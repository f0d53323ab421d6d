"""The one branch and bound: split the parts of a problem that may hold a better value, until none does."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from optmi.inputs.checks import Array

Node = TypeVar("Node")

SHARE = 0.01  # of the nodes so far, split for each goal in one round. A better witness may spare more


def branch_and_bound(
    root: Node,
    split: Callable[[list[Node]], tuple[list[Node | None], Array]],
    goals: Callable[[], Array],
    budget: int,
    batch: int,
) -> Array:
    """What each of several values is at least. Whatever ends the search, these bounds hold.

    Args:
        root: The whole problem.
        split: Gives the parts of some nodes that may hold a point, and a row of bounds for each. None stands for a part
            that cannot be split again.
        goals: The bounds that would be good enough. They may change as ``split`` finds points.
        budget: The most parts to make.
        batch: The least number of nodes to split at once, for each goal.
    """
    nodes, spent = np.full(1, None), 0
    nodes[0], bounds = root, np.full((1, len(goals())), -np.inf)
    while True:
        leaves = np.equal(nodes, np.array(None))
        enough = np.minimum(goals(), bounds[leaves].min(axis=0, initial=np.inf))
        # Those with the lowest bounds go first, the goals taking turns.
        ranked = np.argsort(bounds, axis=0, kind="stable")[: max(batch, int(SHARE * spent))]
        open_ = ranked[np.take_along_axis(bounds, ranked, 0) < enough]
        chosen = list(dict.fromkeys(open_.tolist()))[: (budget - spent) // 2]
        if not chosen:
            return bounds.min(axis=0, initial=np.inf)
        parts, found = split(list(nodes[chosen]))
        nodes = np.append(np.delete(nodes, chosen), np.fromiter(parts, object, len(parts)))
        bounds = np.concatenate([np.delete(bounds, chosen, axis=0), np.reshape(found, (-1, len(enough)))])
        spent += 2 * len(chosen)
