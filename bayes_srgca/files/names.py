"""Give each column a distinct name, from one row of names or from several."""

from collections import Counter

from bayes_srgca.design.spelling import is_number
from bayes_srgca.errors import DataWarning, listing, warn
from bayes_srgca.files.words import names_an_id

#: How many rows above the names may hold the names of groups of columns.
MAX_LEVELS = 3


def stacked_names(names: list[str], above: list[list[str]]) -> list[str]:
    """Complete `names` from the rows `above`, nearest first: L under Male becomes Male_L.

    A name that tells its column from the others as it stands is left alone.
    """
    prefixed = names
    for upper in above:
        upper = (upper + [""] * len(names))[: len(names)]
        labels = [label if name else "" for label, name in zip(upper, names, strict=True)]
        # A column with no name takes the one above it.
        inherits = [
            not name and any(labels) and bool(label) and (" " not in label or names_an_id(label))
            for name, label in zip(names, upper, strict=True)
        ]
        counts = Counter(prefixed)
        wanted = [
            bool(name) and (counts[name] > 1 or (any(inherits) and is_number(name)))
            for name in prefixed
        ]
        if not any(wanted) and not any(inherits):
            break
        groups = _groups(prefixed, labels, wanted)
        if groups is None:
            warn(
                f"The header has {listing(filter(None, labels))} over repeated names, but does not "
                "show which columns each belongs to. The repeats are numbered instead. To name "
                "them, put each label over the first column of its group.",
                DataWarning,
            )
            break
        prefixed = [
            label if not name and (inherit or any(wanted)) else f"{group}_{name}" if group else name
            for name, label, group, inherit in zip(prefixed, upper, groups, inherits, strict=True)
        ]
        if len(set(filter(None, prefixed))) == sum(map(bool, prefixed)):
            return prefixed
    return names


def _groups(names: list[str], labels: list[str], wanted: list[bool]) -> list[str] | None:
    """Return the label over each wanted column, or None if that is in doubt.

    A label either starts its group, or stands somewhere over a block of names that comes again.
    """
    columns = [at for at, want in enumerate(wanted) if want]
    blocks: list[list[int]] = [[]]
    for at in columns:
        if names[at] in (names[each] for each in blocks[-1]):
            blocks.append([])
        blocks[-1].append(at)
    from_left, by_block, last = [], [""] * len(names), ""
    for label, want in zip(labels, wanted, strict=True):
        last = label or last
        from_left.append(last if want else "")
    for block in blocks:
        found = [labels[at] for at in block if labels[at]]
        for at in block:
            by_block[at] = found[0] if len(found) == 1 else ""

    if not all(from_left[at] for at in columns):
        return by_block
    if all(labels[at] for at in columns):
        return from_left
    each_block_labelled = all(by_block[at] for at in columns)
    if len(blocks) > 1 and len({tuple(names[at] for at in block) for block in blocks}) == 1:
        places = {tuple(bool(labels[at]) for at in block) for block in blocks}
        if each_block_labelled and len(places) == 1:
            return by_block
        if all(len({from_left[at] for at in block}) == 1 for block in blocks):
            return from_left
    elif labels[columns[0]] or from_left == by_block:
        return from_left
    if len({(from_left[at], names[at]) for at in columns}) < len(columns):
        return by_block if each_block_labelled else from_left  # repeats remain, to be numbered
    return None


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
