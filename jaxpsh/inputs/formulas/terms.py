"""Expand a formula's operators into terms, and choose each term's contrasts, as R does."""

import ast
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxpsh.errors import InputError

MOST_TERMS = 100_000
MOST_FACTORS = 6

Term = tuple[str, ...]  # the source of each factor

_PIECE = re.compile(r"""\s*("[^"]*"|'[^']*'|\*\*|%in%|[\w.]+|\S)""")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "**": 4, "^": 4}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def expand(source: str, everything: Sequence[str]) -> list[Term]:
    """The terms, main effects first. "." stands for `everything`. Bad syntax is a SyntaxError."""
    reader = _Reader(list(_tokens(source.strip().removeprefix("~"))), everything)
    terms = reader.expression() if reader.tokens else []
    if reader.tokens:
        raise SyntaxError(f"{reader.tokens[-1]} is out of place")
    # The baseline hazard is the intercept, so "- 1" and "+ 0" change nothing.
    terms = sorted((term for term in terms if term != ("1",)), key=len)
    if any(len(term) > MOST_FACTORS for term in terms):
        raise InputError(f"The formula has an interaction of more than {MOST_FACTORS} factors.")
    return terms


def _tokens(source: str) -> Iterator[str]:
    """Operators, brackets and factors. A call or a {…} is one factor, in a standard spelling."""
    pieces = _PIECE.finditer(source)
    for piece in pieces:
        is_call = piece[1].replace(".", "_").isidentifier() and source.startswith("(", piece.end())
        if not is_call and piece[1] != "{":
            yield piece[1]
            continue
        depth = 0 if is_call else 1
        for inner in pieces:
            depth += (inner[1] in _CLOSING) - (inner[1] in _CLOSING.values())
            if not depth:
                break
        else:
            raise SyntaxError("a bracket is not closed")
        code = source[piece.start() : inner.end()].strip()
        code = (code if is_call else code[1:-1]).replace("%in%", " in ")
        yield ast.unparse(ast.parse(code.strip(), mode="eval"))


class _Reader:
    """Reads tokens from left to right, and applies each operator once it has both sides."""

    def __init__(self, tokens: list[str], everything: Sequence[str]) -> None:
        self.tokens, self.everything = tokens[::-1], everything

    def expression(self, above: int = 0) -> list[Term]:
        """The terms up to the next operator whose precedence is not `above` this."""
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
                raise SyntaxError(
                    f"{found} is out of place" if found else "a bracket is not closed"
                )
            self.tokens.pop()
            return terms
        if token == ".":
            return [(name,) for name in self.everything]
        if token in _PRECEDENCE or (len(token) == 1 and not token.isalnum()):
            raise SyntaxError(f"{token} is out of place")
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
    if symbol in ("/", "%in%"):
        outer, inner = (left, right) if symbol == "/" else (right, left)
        return outer + _cross([tuple(itertools.chain(*outer))], inner)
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
        # With all its levels, a categorical factor spans its contrasts and its own absence.
        choices = [((factor,), ()) if factor in categorical else ((factor,),) for factor in term]
        pieces = [sum(chosen, ()) for chosen in itertools.product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        result.append(_joined([{f: f in categorical for f in piece} for piece in new]))
    return result


def _joined(blocks: list[Block]) -> list[Block]:
    """Fewer blocks with the same span: `a` and `a` × the contrasts of `b` are `a` × all of `b`."""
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
