"""Which runs fit on the nodes, beside those that are there already."""

from collections import Counter
from typing import TypeAlias

from nmservice.pools.base import Resources

GRAIN = 10_000
"""Amounts are counted in whole ten-thousandths, as Ray counts them."""
Shape: TypeAlias = tuple[tuple[str, int], ...]


def shape(needs: Resources) -> Shape:
    return tuple(sorted((name, round(amount * GRAIN)) for name, amount in needs.items()))


class Capacity:
    """Counts the cluster as a whole. Ray chooses the node, and queues a run if it must."""

    def __init__(self) -> None:
        self.nodes: list[Resources] = []
        self._total: Counter[str] = Counter()
        self._held: Counter[str] = Counter()
        self._running: Counter[Shape] = Counter()
        self._most: dict[Shape, int] = {}

    def follow(self, nodes: list[Resources]) -> None:
        if nodes is not self.nodes:
            self.nodes, self._most = nodes, {}
            self._total = sum((Counter(dict(shape(node))) for node in nodes), Counter())

    def most(self, needs: Shape) -> int:
        """How many such runs the nodes could hold if they were idle."""
        if needs not in self._most:
            self._most[needs] = sum(
                min(round(node.get(name, 0) * GRAIN) // amount for name, amount in needs)
                for node in self.nodes
            )
        return self._most[needs]

    def room(self, needs: Shape) -> int:
        """How many more such runs fit now."""
        left = ((self._total[name] - self._held[name]) // amount for name, amount in needs)
        return max(0, min(self.most(needs) - self._running[needs], *left))

    def scarce(self, needs: Shape) -> set[str]:
        """The resources of which one more such run would lack some."""
        return {name for name, amount in needs if self._total[name] - self._held[name] < amount}

    def take(self, needs: Shape, count: int = 1) -> None:
        """Count `count` more runs as under way, or fewer if it is negative."""
        self._running[needs] += count
        for name, amount in needs:
            self._held[name] += count * amount

    @property
    def slots(self) -> int:
        return self._total["CPU"] // GRAIN

    @property
    def busy(self) -> int:
        return -(-self._held["CPU"] // GRAIN)
