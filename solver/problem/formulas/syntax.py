"""The grammar of formulas: text in, terms in postfix order out. Nothing is evaluated here."""

import math
import re
from typing import Literal, NamedTuple

from solver.errors import NslError
from solver.problem.formulas.operations import FUNCTIONS
from solver.problem.wording import printable, quote

# Superscripts count as letters in Unicode, but x² must not be read as a name.
_SUPERSCRIPTS = "²³¹⁰⁴-⁹"
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")
KEYWORDS = frozenset({"and", "or", "not"})
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/%^<>(),@\[\]])"
    r"|(?P<stray>\S)"
)
# Minus sign, en dash, multiplication sign, middle dot and dot operator, as papers print them.
_PASTED = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")
_STRAY_HINTS = {
    "=": "Compare with '==', and put named formulas under 'definitions'.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...) for an absolute value.",
    "!": "Write 'not', or '!=' to compare.",
    ".": "Write functions without a prefix, as in sin(x).",
    **dict.fromkeys("{}", "Use round brackets."),
    "?": "Write where(condition, a, b).",
    ":": "Write where(condition, a, b). For a part of a vector, use where(index(x) <= 3, x, 0).",
    **dict.fromkeys("²³", "Write powers with '^', as in x^2."),
}
_LIST_HINT = "Use round brackets. For a vector, put a list under 'definitions'."
_EXCERPT_RADIUS = 20

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%@", _PRODUCT),
    **dict.fromkeys(("^", "**"), _POWER),
}


class FormulaError(NslError):
    """Something wrong at one position of a formula."""

    def __init__(self, position: int, what: str, mend: str) -> None:
        super().__init__(what)
        self.position, self.what, self.mend = position, what, mend

    def describe(self, text: str) -> str:
        """Say what is wrong, where in `text` (counting from 1), and how to mend it."""
        start, stop = max(self.position - _EXCERPT_RADIUS, 0), self.position + _EXCERPT_RADIUS
        excerpt = "..." * (start > 0) + printable(text[start:stop]) + "..." * (stop < len(text))
        return f'{self.what} at position {self.position + 1} of "{excerpt}". {self.mend.strip()}'


class Token(NamedTuple):
    """A piece of a formula's text."""

    kind: str
    text: str
    position: int


class Term(NamedTuple):
    """A step of a postfix program, which takes `operands` values from the stack and leaves one.

    A chain of comparisons is one term, whose text is its operators with spaces between.
    """

    kind: Literal["number", "name", "call", "known", "operator", "comparison", "index"]
    text: str
    position: int
    operands: int = 0


def tokenize(text: str) -> list[Token]:
    """Split a formula into tokens, the last of which marks its end."""
    tokens = [
        Token("symbol" if match[0] in KEYWORDS else str(match.lastgroup), match[0], match.start())
        for match in _TOKEN.finditer(text.translate(_PASTED))
    ]
    return [*tokens, Token("end", "", len(text))]


def parse(tokens: list[Token], max_nesting: int) -> list[Term]:
    """Put tokens into postfix order, or raise `FormulaError`."""
    parser = _Parser(tokens, max_nesting)
    try:
        parser.expression(_OR, depth=0)
    except RecursionError:
        raise parser.too_deep() from None
    if parser.next.kind != "end":
        raise parser.unexpected()
    return parser.terms


class _Parser:
    """Precedence climbing. Only nesting recurses: a long flat sum is a loop."""

    def __init__(self, tokens: list[Token], max_nesting: int) -> None:
        self._rest = iter(tokens)
        self._max_nesting = max_nesting
        self._last = self.next = next(self._rest)
        self.terms: list[Term] = []

    def _take(self) -> Token:
        self._last, self.next = self.next, next(self._rest, self.next)
        return self._last

    def expression(self, weakest: int, depth: int) -> None:
        if depth > self._max_nesting:
            raise self.too_deep()
        self._operand(depth + 1)
        while (binding := _BINDING.get(self.next.text, 0)) >= weakest:
            if binding == _COMPARISON:
                self._comparisons(depth)
                continue
            token = self._take()
            if binding == _POWER:
                self.expression(_SIGN, depth + 1)
            else:
                self.expression(binding + 1, depth)
            self.terms.append(Term("operator", token.text, token.position, 2))

    def _comparisons(self, depth: int) -> None:
        position, symbols = self.next.position, []
        while _BINDING.get(self.next.text) == _COMPARISON:
            symbols.append(self._take().text)
            self.expression(_SUM, depth)
        self.terms.append(Term("comparison", " ".join(symbols), position, len(symbols) + 1))

    def _operand(self, depth: int) -> None:
        token = self.next
        if token.kind == "stray":
            raise self.unexpected()
        self._take()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise FormulaError(token.position, "Too large a number", "Keep it under 1e308.")
            self.terms.append(Term("number", token.text, token.position))
        elif token.kind == "name" and self.next.text == "(":
            self._call(token, depth)
        elif token.kind == "name":
            self.terms.append(Term("name", token.text, token.position))
        elif token.text == "(":
            self.expression(_OR, depth)
            self._close(token)
        elif token.text in ("-", "+", "not"):
            self.expression(_NOT if token.text == "not" else _SIGN, depth)
            if token.text != "+":
                self.terms.append(Term("operator", token.text, token.position, 1))
        else:
            what = "The formula ends" if token.kind == "end" else f"Unexpected '{token.text}'"
            mend = _LIST_HINT if token.text == "[" else "A number, a name or '(' must come here."
            raise FormulaError(token.position, what, mend)
        while self.next.text == "[" and token.kind != "number":
            self._indices(depth)

    def _indices(self, depth: int) -> None:
        opening = self.next
        while self.next is opening or self.next.text == ",":
            position = self._take().position
            self.expression(_OR, depth)
            self.terms.append(Term("index", "[", position, 2))
        self._close(opening, "]")

    def _call(self, name: Token, depth: int) -> None:
        opening, count = self._take(), 0
        while self.next.text == "," if count else self.next.text != ")":
            if count:
                self._take()
            self.expression(_OR, depth)
            count += 1
        self._close(opening)
        self.terms.append(Term("call", name.text, name.position, count))

    def _close(self, opening: Token, closing: str = ")") -> None:
        if self.next.kind == "end":
            mend = f"Add the matching '{closing}'."
            raise FormulaError(opening.position, f"Unclosed '{opening.text}'", mend)
        if self.next.text != closing:
            raise self.unexpected()
        self._take()

    def too_deep(self) -> FormulaError:
        mend = f"The limit is {self._max_nesting} levels. Move inner parts into 'definitions'."
        return FormulaError(self.next.position, "Nested too deeply", mend)

    def unexpected(self) -> FormulaError:
        """Explain a token that stands where an operator or the end should."""
        last, token = self._last, self.next
        what = f"Unexpected {quote(token.text)}"
        if token.kind == "stray":
            mend = _STRAY_HINTS.get(token.text, "Formulas have only numbers, names and operators.")
        elif token.text == ")":
            mend = "Remove it, or add the matching '('."
        elif token.text in ("[", "]"):
            mend = "Use round brackets. Square ones pick an entry of a vector, as in x[1]."
        elif token.text == ",":
            mend = "Commas only separate a function's arguments. Write decimals with a point."
        elif token.text == "if":
            mend = "Write where(condition, a, b)."
        elif last.text in FUNCTIONS:
            mend = f"A function needs brackets around its argument, as in {last.text}(x)."
        else:
            what = f"Missing operator before {quote(token.text)}"
            mend = f"To multiply, write {quote(f'{last.text}*{token.text}')}."
        return FormulaError(token.position, what, mend)
