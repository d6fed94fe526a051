"""Expand a formula's operators into terms, and choose each term's contrasts, as R does."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxpsh.errors import InputError
from jaxpsh.inputs.formulas.syntax import to_python

MOST_TERMS = 100_000
MOST_FACTORS = 6

Term = tuple[str, ...]  # the source of each factor

_PIECE = re.compile(r"""\s*("[^"]*"|'[^']*'|\*\*|%in%|[\w.]+|\S)""")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 5, "^": 5}
# What makes brackets a condition, as in (age > 60), and not a group of terms. Not "|" alone, since
# (1 | center) is how other packages write a random effect.
_CONDITION = re.compile(r"[<>=!&]|%in% (c \(|\d|\[)")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def expand(source: str, everything: Sequence[str]) -> list[Term]:
    """The terms, main effects first. "." stands for `everything`. Bad syntax is a SyntaxError."""
    reader = _Reader(list(_tokens(source.strip().removeprefix("~"))), everything)
    terms = reader.expression() if reader.tokens else []
    if reader.tokens:
        raise _out_of_place(reader.tokens[-1])
    # The baseline hazard is the intercept, so "- 1" and "+ 0" change nothing.
    terms = sorted((term for term in terms if term != ("1",)), key=len)
    if any(len(term) > MOST_FACTORS for term in terms):
        raise InputError(f"The formula has an interaction of more than {MOST_FACTORS} factors.")
    return terms


def _tokens(source: str) -> Iterator[str]:
    """Operators, brackets and factors. A call, a {…} or a (condition) is one factor."""
    pieces, k = list(_PIECE.finditer(source)), 0
    words = [piece[1] for piece in pieces]
    while k < len(words):
        word = words[k]
        is_call = word.replace(".", "_").isidentifier() and words[k + 1 : k + 2] == ["("]
        if is_call or word in ("(", "{"):
            end, outermost = _bracket(words, k + is_call)
            code = source[pieces[k].start(1) : pieces[end].end()]
            if is_call or word == "{":
                word, k = to_python(code if is_call else code[1:-1]), end
            elif _CONDITION.search(" ".join(outermost)):
                word, k = f"({to_python(code)})", end
        yield word
        k += 1


def _bracket(words: list[str], start: int) -> tuple[int, list[str]]:
    """Where the bracket at `start` closes, and its words less those within inner brackets."""
    depth, outermost = 0, []
    for k in range(start, len(words)):
        if depth == 1:
            outermost.append(words[k])
        depth += (words[k] in _CLOSING) - (words[k] in _CLOSING.values())
        if not depth:
            return k, outermost
    raise SyntaxError("a bracket is not closed")


def _out_of_place(token: str) -> Exception:
    if token == "|":
        return InputError(
            "The formula cannot be read: | is out of place. For a random effect, pass the column "
            "as center=, with model='frailty'. For 'or', write I(a | b)."
        )
    if token in ("<", ">", "=", "!", "&"):
        return InputError(
            f"The formula cannot be read: {token} is out of place. Put a condition inside I(), as "
            "in I(age > 60) or I(!smoker)."
        )
    return SyntaxError(f"{token} is out of place")


class _Reader:
    """Reads tokens from left to right, and applies each operator once it has both sides."""

    def __init__(self, tokens: list[str], everything: Sequence[str]) -> None:
        self.tokens, self.everything = tokens[::-1], everything

    def expression(self, above: int = 0) -> list[Term]:
        """Read terms until an operator comes that binds no tighter than `above`."""
        single = self._next() not in ("(", "[", ".")
        terms = [] if not above and self._next() in ("+", "-") else self._operand()
        while _PRECEDENCE.get(self._next(), 0) > above:
            symbol = self.tokens.pop()
            while symbol in ("+", "-") and self._next() in ("+", "-"):
                symbol = "+" if symbol == self.tokens.pop() else "-"
            if symbol in ("**", "^"):
                terms = _power(terms, symbol, self.tokens.pop() if self.tokens else "", single)
            elif symbol == "+":
                terms += self.expression(_PRECEDENCE[symbol])
            else:
                terms = _apply(symbol, _distinct(terms), self.expression(_PRECEDENCE[symbol]))
        return _distinct(terms)

    def _next(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def _operand(self) -> list[Term]:
        if not self.tokens:
            raise SyntaxError("it ends where a term should follow")
        token = self.tokens.pop()
        if token in ("(", "["):
            terms = self.expression()
            if (found := self._next()) != _CLOSING[token]:
                raise _out_of_place(found) if found else SyntaxError("a bracket is not closed")
            self.tokens.pop()
            return terms
        if token == ".":
            return [(name,) for name in self.everything]
        if token in _PRECEDENCE or (len(token) == 1 and not token.isalnum()):
            raise _out_of_place(token)
        return [] if token == "0" else [(token,)]


def _apply(symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
    if symbol == "-":
        if any(term[0].startswith("offset(") and term not in left for term in right):
            raise InputError(
                "In a formula, - removes a term, and does not negate it. For a negative offset, "
                "write + offset(-x)."
            )
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if symbol == "/":
        return left + _cross([tuple(itertools.chain(*left))], right)
    if symbol == "%in%":
        if any(re.match(r"c\(|\d", factor) for term in right for factor in term):
            raise InputError(
                "Between terms, %in% nests one in another. To test for values, write "
                "I(x %in% c(1, 2))."
            )
        return _cross(left, [tuple(itertools.chain(*right))])
    return (left + right if symbol == "*" else []) + _cross(left, right)


def _power(terms: list[Term], symbol: str, power: str, single: bool) -> list[Term]:
    if power not in map(str, range(1, MOST_FACTORS + 1)):
        raise InputError(
            f"In a formula, {symbol} makes interactions, of order 1 to {MOST_FACTORS}. "
            "For a power, write I(x**2)."
        )
    if single or (len(terms) == 1 and len(terms[0]) == 1):
        raise InputError(
            f"In a formula, x{symbol}{power} is the interaction of x with itself, which "
            f"is x. For a power, write I(x**{power})."
        )
    return _cross(*[terms] * int(power))


def _cross(*sides: list[Term]) -> list[Term]:
    """Every product of one term from each side."""
    if (count := math.prod(map(len, sides))) > MOST_TERMS:
        raise InputError(
            f"The formula expands to about {count:,} terms, and the limit is {MOST_TERMS:,}. "
            "Use fewer interactions."
        )
    products = (itertools.chain(*chosen) for chosen in itertools.product(*sides))
    return _distinct(tuple(dict.fromkeys(factors)) for factors in products)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The first spelling of each term: a:b is b:a."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


# A block of columns: the factors that it multiplies, and whether each drops its reference level.
Block = dict[str, bool]


def blocks_of(terms: Sequence[Term], categorical: frozenset[str]) -> list[list[Block]]:
    """The blocks of each term.

    A factor drops its reference level only where earlier terms span it, so `age:sex` alone has a
    slope for each sex, and `age * sex` has one contrast.
    """
    # The baseline hazard spans the intercept, which is the product of no factors.
    spanned: set[frozenset[str]] = {frozenset()}
    result = []
    for term in terms:
        # The levels of a categorical factor add up to 1, so a term spans its margin too.
        choices = [((factor,), ()) if factor in categorical else ((factor,),) for factor in term]
        pieces = [sum(chosen, ()) for chosen in itertools.product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        result.append(_joined([{f: f in categorical for f in piece} for piece in new]))
    return result


def _joined(blocks: list[Block]) -> list[Block]:
    """Merge `a`, and `a` × the levels of `b` but the first, into `a` × all its levels."""
    kept: list[Block] = []
    for block in sorted(blocks, key=len):
        for smaller in kept:
            extra = [factor for factor in block if factor not in smaller]
            if len(extra) == 1 and block == smaller | {extra[0]: True}:
                others = [other for other in kept if other is not smaller]
                kept = _joined([*others, block | {extra[0]: False}])
                break
        else:
            kept.append(block)
    return kept
