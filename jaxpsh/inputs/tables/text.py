"""What a piece of text means: a number, a missing value, a date or a label."""

import re
import string
import unicodedata
from collections.abc import Sequence

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.tables.precision import typed_number

Label = str | int | float | bool

# What R, SAS, Stata, SQL and spreadsheets write in an empty cell. "None", "-" and "unknown" are
# not here, because they are ordinary levels of a severity or a test result.
MISSING = frozenset(
    {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "<NA>", "NaN", "nan", "NaT"}
    | {"NULL", "null", "\\N", ".", "?", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NULL!"}
    | {f".{letter}" for letter in string.ascii_letters + "_"}
)

_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))
_TRUTH = {"true": "1", "false": "0"}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+)([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_QUANTITY = re.compile(r"[<>≤≥=~$€£(\s]*[+-]?\d[\d.,]*\D*")
_LONG_DECIMAL = re.compile(r"\d+\.\d{8,}")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}|{_MONTH}\.? \d\d?,? \d{{4}})([ T:].*)?",
    re.IGNORECASE,
)


def trim(text: str) -> str:
    """Drop padding, and the invisible marks that spreadsheets and web pages leave."""
    return (text.strip("\0") if text.isascii() else text.translate(_INVISIBLE)).strip()


def canonical(text: str) -> str:
    """One spelling for texts that look the same: an accent may be one code point or two."""
    return unicodedata.normalize("NFC", trim(text))


def plain_number(label: Label) -> float | None:
    """The number that a label spells in the ordinary way, if any."""
    if not isinstance(label, str):
        return float(label)
    text = trim(label).replace("−", "-")
    return float(text) if _PLAIN.fullmatch(text) else None


def parse_numbers(texts: Sequence[str], name: str) -> list[float]:
    """Read a column's distinct texts under the one convention that fits them all."""
    bare = [_bare(text) for text in texts]
    if all(map(_PLAIN.fullmatch, bare)):
        return [float(text) for text in bare]
    # "1,234" is a number under both conventions, so some other value has to decide.
    if any("," in text and not _EITHER.fullmatch(text) for text in bare):
        if all(map(_DECIMAL_COMMA.fullmatch, bare)):
            return [float(text.replace(".", "").replace(",", ".")) for text in bare]
        if all(_PLAIN.fullmatch(text) or _THOUSANDS.fullmatch(text) for text in bare):
            return [float(text.replace(",", "")) for text in bare]
    if words := [text for text in texts if not is_number(text)]:
        raise InputError(
            f"{name!r} should hold numbers, but has the text {listing(words, 5)}. "
            "Replace each with a number or a missing value."
        )
    raise InputError(
        f"{name!r} holds numbers as text, and the comma in "
        f"{listing([text for text in texts if ',' in text], 5)} could mark decimals or thousands. "
        "Convert the column, for example with read_csv's decimal= or thousands=."
    )


def is_number(text: str) -> bool:
    """Whether some convention reads the text as a number."""
    bare = _bare(text)
    return any(pattern.fullmatch(bare) for pattern in (_PLAIN, _THOUSANDS, _DECIMAL_COMMA))


def is_quantity(text: str) -> bool:
    """Whether the text is one number with a unit or a bound, such as '45%' or '<0.1'."""
    return bool(_QUANTITY.fullmatch(_bare(text)))


def is_date(text: str) -> bool:
    """Whether the text spells a calendar date."""
    return bool(_DATE.fullmatch(trim(text)))


def _bare(text: str) -> str:
    text = trim(text).replace("−", "-")
    if _SPACED.fullmatch(text):
        return re.sub(r"[\s'’]", "", text)
    return _TRUTH.get(text.lower(), text)


def positions(labels: Sequence[Label], known: Sequence[Label]) -> list[int]:
    """Each label's position in `known`, or -1.

    A number matches the text that spells it, since one file's 7 is another's "7". Two texts must
    be equal: "07" and "7" can be different centers.
    """
    exact = {_key(label): i for i, label in enumerate(known)}
    spelt: dict[Label, int] = {}
    for i, label in enumerate(known):
        if isinstance(label, str) and (number := plain_number(label)) is not None:
            spelt[_key(number)] = -1 if _key(number) in spelt else i

    def position(label: Label) -> int:
        if not isinstance(label, str):
            return exact.get(_key(label), spelt.get(_key(label), -1))
        number = int(label) if label.isdecimal() and len(label) < 20 else plain_number(label)
        return exact.get(_key(label), -1 if number is None else exact.get(_key(number), -1))

    return [position(label) for label in labels]


def _key(label: Label) -> Label:
    """A label to look up. Fits saved by 0.2.0 have 0.10000000149 for 0.1, also within a text."""
    if isinstance(label, str):
        return _LONG_DECIMAL.sub(_retyped, canonical(label))
    return typed_number(label) if isinstance(label, float) else label


def _retyped(match: re.Match[str]) -> str:
    typed = typed_number(float(match[0]))
    return match[0] if typed == float(match[0]) else str(typed)
