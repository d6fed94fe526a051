"""Labels that are probably one label written in two ways."""

import contextlib
import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.tables.text import Label, plain_number, trim

_WORD = re.compile(r"\d+|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+|[+<>=≤≥#*]|-$")
# What pasting from a web page, a note or a terminal leaves around a name.
_MARKUP = re.compile(r"</?[a-z]+>|&[a-z]+;|\*\*|\x1b\[[\d;]*m")
_SHORT = {"saint": "st", "mount": "mt"}
_ROMAN = re.compile(r"[ivxl]+")
# Shorter words are often codes, or the "A" and "B" that tell two real labels apart.
_SHORTEST_MISSPELT = 5


def is_typo(label: Label, other: Label) -> bool:
    """Whether two words are about one keystroke apart. "cause 1" and "cause 2" are not."""
    if not isinstance(label, str) or not isinstance(other, str) or abs(len(label) - len(other)) > 1:
        return False
    digits = re.findall(r"\d", label) == re.findall(r"\d", other)
    return digits and difflib.SequenceMatcher(None, label, other).ratio() >= 0.85


def check_spelling(labels: Sequence[Label], name: str) -> None:
    """Refuse labels that a reader would take for the same one."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            folded = "".join(unicodedata.normalize("NFKC", trim(label)).casefold().split())
            spellings.setdefault(folded.rstrip(".,;"), []).append(label)
    if clashes := [listing(same) for same in spellings.values() if len(same) > 1]:
        raise InputError(
            f"{name!r} has labels that differ only by case, spaces or a final stop: "
            f"{'; '.join(clashes[:5])}. "
            "Give them one spelling or, if they do differ, names that say so."
        )


def is_alike(label: Label, other: Label) -> bool:
    """Whether two labels differ only by case, punctuation or about one keystroke."""
    first, second = ("".join(_words(str(v))) for v in (label, other))
    return isinstance(label, str) and (first == second or is_typo(first, second))


def look_alikes(sizes: Mapping[Label, float]) -> list[list[str]]:
    """Sets of labels that may be one, given how often each occurs.

    They differ by accents, encoding, punctuation, markup or leading zeros, as "Saint" and "St" do,
    or by a keystroke in a long word.
    "Site 1" and "Site 2" do not, nor "Clinic A" and "Clinic B".
    """
    by_numbers = defaultdict(list)
    for label in sizes:
        if isinstance(label, str):
            by_numbers[_numbers(_MARKUP.sub("", label))].append(label)
    found: list[list[str]] = []
    for labels in (group for group in by_numbers.values() if len(group) > 1):
        matches: dict[str, list[str]] = defaultdict(list)
        for label in labels:
            for key in dict.fromkeys(_keys(label)):
                matches[key].append(label)
        for key, same in matches.items():
            if len(same) < 2 or same in found:
                continue
            # Real names can differ in one letter too, as Bolton and Boston do. So an exchanged
            # letter counts as a slip only if one spelling is much rarer than the other.
            counts = [sizes[label] for label in same]
            exchanged = "?" in key and len({len("".join(_words(label))) for label in same}) == 1
            lettered = key.endswith("?") and all(label[-1] in "abcABC" for label in same)
            rare = len(same) == 2 and 5 * min(counts) <= max(counts)
            if not exchanged or (rare and not lettered):
                found.append(same)
    return found


def _numbers(label: str) -> tuple[float, ...]:
    if re.fullmatch(r"-?\d+(\.0+)?", label) and len(label) < 16:
        return (plain_number(label) or 0,)
    return tuple(int(digits[-100:]) for digits in re.findall(r"\d+", label))


def _words(label: str) -> list[str]:
    with contextlib.suppress(UnicodeError):  # UTF-8 that was read as Latin-1, as in "ZÃ¼rich"
        label = label.encode("latin-1").decode()
    plain = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    words = _WORD.findall(_MARKUP.sub("", plain).replace("&", " and "))
    return [_SHORT.get(word, word) for word in map(str.casefold, words)]


def _keys(label: str) -> Iterator[str]:
    """Patterns that both a label and its misspellings have, so that no pairs need comparing.

    A "?" stands for one letter or none, and two letters in brackets may come in either order.
    """
    words = ["0" if word.isdecimal() else word for word in _words(label)]
    if re.fullmatch(r"-?\d+(\.0+)?", label):
        words = ["0"]
    yield "".join(words)
    for k, word in enumerate(words):
        if len(word) < _SHORTEST_MISSPELT - 1 or _ROMAN.fullmatch(word):
            continue
        before, after = "".join(words[:k]), "".join(words[k + 1 :])
        for j in range(len(word) + 1):
            yield f"{before}{word[:j]}?{word[j:]}{after}"
            if len(word) >= _SHORTEST_MISSPELT and j < len(word):
                yield f"{before}{word[:j]}?{word[j + 1 :]}{after}"
                swapped = "".join(sorted(word[j : j + 2]))
                yield f"{before}{word[:j]}({swapped}){word[j + 2 :]}{after}"


def warn_of_look_alikes(name: str, sizes: Mapping[Label, float]) -> None:
    """One center under two spellings would get two baselines."""
    if alike := look_alikes(sizes):
        more = f"; and {len(alike) - 5:,} more" if len(alike) > 5 else ""
        warn(
            f"{name!r} has labels that may be one center spelt in different ways: "
            f"{'; '.join(map(listing, alike[:5]))}{more}. Each is taken as a center of its own. "
            "If they are the same, give them one spelling."
        )
