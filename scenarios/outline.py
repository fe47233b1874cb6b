"""The tree of aggregators as lines of text, of a readable length whatever its size."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch, UnmetLimit

_SIBLINGS = 8


def outline(
    branches: Sequence[Branch],
    totals_kw: Mapping[str, Array],
    unmet: Sequence[UnmetLimit],
    most: int | None,
) -> list[str]:
    """A table with one row per aggregator. Past `most`, those with the least to say are summed."""
    tree = _Tree(branches, {limit.id for limit in unmet})
    shown = tree.choose(most)
    rows = [("aggregator", "prosumers", "idle kW", "limits", "broken")]
    for indent, branch, hidden in tree.walk(branches[0], shown):
        if hidden:
            names = ("aggregators", "prosumers", "limits", "broken")
            aggregators, *sums = (sum(tree.sums[b][name] for b in hidden) for name in names)
            prosumers, limits, broken = (f"{value:,}" if value else "" for value in sums)
            rows.append((f"{indent}... {aggregators:,} more", prosumers, "", limits, broken))
        else:
            total = totals_kw[branch.id]
            rows.append(
                (
                    indent + branch.id,
                    f"{tree.sums[branch.id]['prosumers']:,}",
                    f"{total.min():z,.1f} to {total.max():z,.1f}",
                    f"{len(branch.limits):,}",
                    f"{tree.broken[branch.id] or ''}",
                )
            )
    return columns(rows, left=1)


def columns(rows: Sequence[Sequence[str]], left: int) -> list[str]:
    """Cells lined up: the first `left` columns to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


class _Tree:
    def __init__(self, branches: Sequence[Branch], unmet: set[str]) -> None:
        self._branches = {branch.id: branch for branch in branches}
        self._root = branches[0].id
        self.broken = {b.id: sum(limit.id in unmet for limit in b.limits) for b in branches}
        self.sums: dict[str, Counter[str]] = {}
        """Counts over each whole subtree."""
        for branch in reversed(branches):
            own = Counter(
                aggregators=1,
                prosumers=len(branch.prosumers),
                limits=len(branch.limits),
                broken=self.broken[branch.id],
            )
            self.sums[branch.id] = sum((self.sums[child] for child in branch.children), own)

    def choose(self, most: int | None) -> set[str]:
        """Level by level; of many siblings, those with the most broken limits below them."""
        if most is None or len(self._branches) <= most:
            return set(self._branches)
        chosen, level = {self._root}, [self._root]
        while level and (each := min(_SIBLINGS, (most - len(chosen)) // len(level))):
            families = (self._branches[name].children for name in level)
            level = [
                child
                for family in families
                for child in sorted(family, key=lambda name: -self.sums[name]["broken"])[:each]
            ]
            chosen.update(level)
        return chosen

    def walk(
        self, branch: Branch, shown: set[str], indent: str = ""
    ) -> Iterator[tuple[str, Branch, list[str]]]:
        """Each shown branch, and after its children the ids of those that are not shown."""
        yield indent, branch, []
        for child in branch.children:
            if child in shown:
                yield from self.walk(self._branches[child], shown, indent + "  ")
        if hidden := [child for child in branch.children if child not in shown]:
            yield indent + "  ", branch, hidden
