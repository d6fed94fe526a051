"""Rewrite an expression from a formula, in R's syntax or in Python's, as Python's.

`age^2 > 50 & !smoker` becomes `(age ** 2 > 50) & (not smoker)`. R's operators bind as they do in R,
and those that only Python has (`and`, `or`, `not`, `in`, `~`) as they do in Python. The result
names a term and is translated by `expressions`. It is never run.
"""

import ast
import re

_TOKEN = re.compile(
    r"""\s*("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"""
    r"|not\s+in\b|[^\W\d][\w.]*|%(?:in|/|)%|\*\*|//|[<>=!]=|&&|\|\||\S)"
)
# From the loosest to the tightest. Python's `not` comes after `and`, and R's `!` after `&`.
_LEVELS = (
    ("or",),
    ("and",),
    ("|", "||"),
    ("&", "&&"),
    ("<", "<=", ">", ">=", "==", "!=", "in", "not in"),
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("^", "**"),
)
_LEVEL = {symbol: k for k, symbols in enumerate(_LEVELS, 1) for symbol in symbols}
# Each prefix applies to all that follows it, up to an operator at this level or a looser one.
_PREFIXES: dict[str, tuple[type[ast.unaryop], int]] = {
    "not": (ast.Not, _LEVEL["and"]),
    "!": (ast.Not, _LEVEL["&"]),
    "-": (ast.USub, _LEVEL[":"]),
    "+": (ast.UAdd, _LEVEL[":"]),
    "~": (ast.Invert, _LEVEL[":"]),
}
_OPERATORS: dict[str, type[ast.operator]] = {
    "+": ast.Add,
    "-": ast.Sub,
    "*": ast.Mult,
    "/": ast.Div,
    **dict.fromkeys(("//", "%/%"), ast.FloorDiv),
    **dict.fromkeys(("%", "%%"), ast.Mod),
    **dict.fromkeys(("**", "^"), ast.Pow),
    **dict.fromkeys(("&", "&&"), ast.BitAnd),
    **dict.fromkeys(("|", "||"), ast.BitOr),
}
_COMPARISONS: dict[str, type[ast.cmpop]] = {
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "==": ast.Eq,
    "!=": ast.NotEq,
    "in": ast.In,
    "%in%": ast.In,
    "not in": ast.NotIn,
}


def to_python(code: str) -> str:
    """The expression in one standard spelling. Bad syntax is a SyntaxError."""
    parser = _Parser(code)
    tree = parser.expression()
    parser.expect("")
    return ast.unparse(tree)


class _Parser:
    """Reads tokens from left to right, by precedence climbing."""

    def __init__(self, code: str) -> None:
        tokens = [re.sub(r"^not\s+", "not ", token) for token in _TOKEN.findall(code)]
        self.tokens = ["", *tokens[::-1]]  # the next one is last, and "" is the end

    def expression(self, above: int = 0) -> ast.expr:
        """Read until an operator comes that binds no tighter than the level `above`."""
        tree, last = self._operand(), 0
        while (level := _LEVEL.get(self.tokens[-1], 0)) > above:
            symbol = self.tokens.pop()
            right = self.expression(level - (symbol in ("^", "**")))  # 2^3^2 is 2^(3^2)
            if isinstance(tree, ast.Compare) and level == last == _LEVEL["<"]:  # 20 < age <= 30
                tree.ops.append(_COMPARISONS[symbol]())
                tree.comparators.append(right)
            elif isinstance(tree, ast.BoolOp) and level == last:
                tree.values.append(right)
            elif symbol in _COMPARISONS:
                tree = ast.Compare(tree, [_COMPARISONS[symbol]()], [right])
            elif symbol in ("and", "or"):
                tree = ast.BoolOp(ast.And() if symbol == "and" else ast.Or(), [tree, right])
            elif symbol == ":":
                tree = ast.Call(ast.Name("seq"), [tree, right], [])
            else:
                tree = ast.BinOp(tree, _OPERATORS[symbol](), right)
            last = level
        return tree

    def expect(self, token: str) -> None:
        if not self._takes(token):
            raise _unexpected(self.tokens[-1])

    def _takes(self, token: str) -> bool:
        """Whether this token comes next. If so, it is passed over."""
        if found := self.tokens[-1] == token:
            self.tokens.pop()
        return found

    def _operand(self) -> ast.expr:
        token = self.tokens.pop()
        if token in _PREFIXES:
            operator, level = _PREFIXES[token]
            return ast.UnaryOp(operator(), self.expression(level))
        if token == "[":
            return ast.List(self._items("]"))
        if token == "(":
            first = self.expression()
            if self._takes(","):
                return ast.Tuple([first, *self._items(")")])
            self.expect(")")
            return first
        if token.isdecimal():  # R allows leading zeros
            return ast.Constant(int(token))
        if re.match(r"""["'].|\.?\d|(True|False|None)$""", token):
            return ast.Constant(ast.literal_eval(token))
        if not token.replace(".", "_").isidentifier():
            raise _unexpected(token)
        if not self._takes("("):
            return ast.Name(token)
        keywords: list[ast.keyword] = []
        return ast.Call(ast.Name(token), self._items(")", keywords), keywords)

    def _items(self, closing: str, keywords: list[ast.keyword] | None = None) -> list[ast.expr]:
        """The expressions up to a closing bracket. Those with a name are added to `keywords`."""
        items = []
        while not self._takes(closing):
            if keywords is not None and self.tokens[-2:-1] == ["="]:
                name, _ = self.tokens.pop(), self.tokens.pop()
                if name.startswith("_column") or not name.isidentifier():
                    raise _unexpected("=")
                keywords.append(ast.keyword(name, self.expression()))
            else:
                items.append(self.expression())
            if self.tokens[-1] != closing:
                self.expect(",")
        return items


def _unexpected(token: str) -> SyntaxError:
    return SyntaxError(f"{token} is out of place" if token else "it ends too soon")
