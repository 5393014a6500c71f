"""Small random changes to text, to bytes and to trees of values."""

import copy
import re

import numpy as np

WORDS = [
    *"()[]{},;:=~'\"#|-+*/^.%\\ \t\n\r\0\x1b\ufeff²٣−é",
    *["", "0", "-1", "0.5", "1e308", "1e999", "1e-320", "nan", "inf", "1_0", "99", "1000000000"],
    *["9" * 20, "9" * 5000, "(" * 3000, "[" * 3000, "-" * 3000, "x" * 5000, " " * 5000],
    *["null", "true", "[]", "{}", "0000", "9999", "24:00", "23:59:60", "+14:00", "W53", "Q4"],
]
VALUES = [None, True, 0, -1, 3, 10**9, 10**30, 0.5, 1e308, np.nan, "", "x", [], [0], [[]], {}]


def of_text(rng, text):
    """Replace, add, drop or copy a few words."""
    words = re.findall(r"\w+|\W", text) or [""]
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(words))
        other = rng.choice(rng.choice([WORDS, words]))
        stretch = "".join(words[at : at + rng.randrange(1, 20)])
        words[at] = rng.choice([other, other, other, words[at] + other, "", stretch])
    return "".join(words)


def of_bytes(rng, content):
    """Change a few bytes, or cut the end off."""
    if rng.random() < 0.1:
        return content[: rng.randrange(len(content))]
    changed = bytearray(content)
    for _ in range(rng.choice([1, 2, 8])):
        changed[rng.randrange(len(changed))] = rng.choice([0, 255, rng.randrange(256)])
    return bytes(changed)


def of_tree(rng, tree):
    """Drop or replace one value somewhere in nested dicts and lists."""
    tree = copy.deepcopy(tree)
    parent, key = rng.choice(list(_places(rng, tree)))
    if isinstance(parent[key], np.ndarray) and parent[key].size and rng.random() < 0.7:
        parent[key] = _of_array(rng, parent[key])
    elif rng.random() < 0.2:
        del parent[key]
    else:
        parent[key] = copy.deepcopy(rng.choice(VALUES))
    return tree


def _places(rng, tree):
    """A long list gives only a few, so that it does not outweigh the rest."""
    keys = tree if isinstance(tree, dict) else rng.sample(range(len(tree)), min(len(tree), 3))
    for key in keys:
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from _places(rng, tree[key])


def _of_array(rng, array):
    spoilt = array.copy()
    extremes = [np.nan, np.inf, -1e308] if array.dtype.kind == "f" else [-7, 10**9]
    spoilt.flat[rng.randrange(array.size)] = np.array(rng.choice(extremes)).astype(array.dtype)
    return rng.choice([spoilt, spoilt, array.ravel()[1:], array[None], array.astype("S4")])
