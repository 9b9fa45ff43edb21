"""Give each column a name of its own, from one row of names or from several."""

from collections import Counter

from bayes_srgca.design.spelling import is_number
from bayes_srgca.files.words import names_an_id

#: How many rows above the names may hold the names of groups of columns.
MOST_LEVELS = 3


def stacked_names(names: list[str], above: list[list[str]]) -> list[str]:
    """Complete `names` from the rows `above`, nearest first: L under Male becomes Male_L.

    A name that tells its column from the others as it stands is left alone.
    """
    own, prefixed = names, names
    for upper in above:
        upper = (upper + [""] * len(names))[: len(names)]
        labels = [label if name else "" for label, name in zip(upper, own, strict=True)]
        lent = [
            not name and any(labels) and bool(label) and (" " not in label or names_an_id(label))
            for name, label in zip(own, upper, strict=True)
        ]
        counts = Counter(prefixed)
        wanted = [
            bool(name) and (counts[name] > 1 or (any(lent) and is_number(name)))
            for name in prefixed
        ]
        if not any(wanted) and not any(lent):
            break
        groups = _groups(prefixed, labels, wanted)
        prefixed = [
            label if not name and (borrow or any(wanted)) else f"{group}_{name}" if group else name
            for name, label, group, borrow in zip(prefixed, upper, groups, lent, strict=True)
        ]
        if len(set(filter(None, prefixed))) == sum(map(bool, prefixed)):
            return prefixed
    return names


def _groups(names: list[str], labels: list[str], wanted: list[bool]) -> list[str]:
    """Return the label over each wanted column. It stands over a group's first, or its middle."""
    groups, last = [], ""
    for label, want in zip(labels, wanted, strict=True):
        last = label or last
        groups.append(last if want else "")
    if all(group for group, want in zip(groups, wanted, strict=True) if want):
        return groups
    blocks: list[list[int]] = [[]]
    for at in (at for at, want in enumerate(wanted) if want):
        if names[at] in (names[each] for each in blocks[-1]):
            blocks.append([])
        blocks[-1].append(at)
    for block in blocks:
        found = [labels[at] for at in block if labels[at]]
        for at in block:
            groups[at] = found[0] if len(found) == 1 else ""
    return groups


def numbered_repeats(names: list[str]) -> list[str]:
    """Number every column of a repeated name, so that none passes for the whole."""
    counts, taken, result = Counter(names), set(names), []
    seen: Counter[str] = Counter()
    for name in names:
        if counts[name] > 1:
            seen[name] += 1
            name = f"{name}_{seen[name]}"
            while name in taken:
                name += "_"
            taken.add(name)
        result.append(name)
    return result
