"""A formula's operators, worked out into a list of terms as R does it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NoReturn

from powerbandit.study.factors import Factor, read_factor
from powerbandit.study.syntax import MAX_DEPTH, Parser, Syntax

MOST_TERMS = 2_000

_Term = frozenset[int]
"""The positions of its factors, in the order that the formula first names them."""
_BINDING = {"+": 1, "-": 1, "*": 2, ":": 3}
_UNPAIRED = "its operators or brackets do not pair up; write it like 1 + day + a*b"


def _distinct(terms: Iterable[_Term]) -> list[_Term]:
    return list(dict.fromkeys(terms))


class Expansion:
    """In R, 0 and 1 are not terms. Wherever they stand, they switch the whole formula's intercept off and on."""

    _SIGN_BINDING = _BINDING[":"]

    def __init__(self, text: str) -> None:
        self._parser = parser = Parser(text)
        self._factors: dict[Syntax, Factor] = {}
        self._intercept, self._removing = True, False
        parser.accept("~")
        if parser.peek().kind == "end":
            parser.fail("it is empty; write 1 for an intercept alone")
        terms = self._whole()
        if parser.peek().kind != "end":
            self._refuse()
        self.factors = tuple(self._factors.values())
        self.terms = tuple(tuple(self.factors[at] for at in sorted(term)) for term in sorted(terms, key=len))

    def _whole(self) -> list[_Term]:
        terms = self._chain(0, 0)
        return [_Term(), *terms] if self._intercept else terms

    def _constant(self, one: bool) -> list[_Term]:
        self._intercept = one != self._removing
        return []

    def _chain(self, binding: int, depth: int, left: list[_Term] | None = None) -> list[_Term]:
        """What follows, for as long as its operators bind more tightly than `binding`."""
        parser, left = self._parser, self._operand(depth + 1) if left is None else left
        while (token := parser.peek()).kind == "symbol" and _BINDING.get(token.value, 0) > binding:
            parser.position += 1
            left = self._apply(token.value, left, depth)
        return left

    def _apply(self, operator: str, left: list[_Term], depth: int, binding: int | None = None) -> list[_Term]:
        self._removing ^= operator == "-"
        right = self._chain(_BINDING[operator] if binding is None else binding, depth)
        self._removing ^= operator == "-"
        if operator == "-":
            return [term for term in left if term not in right]
        if operator == ":":
            return self._crossed(left, right)
        return self._starred(left, right) if operator == "*" else _distinct([*left, *right])

    def _starred(self, left: list[_Term], right: list[_Term]) -> list[_Term]:
        """In R, (1) * x has no terms."""
        return _distinct([*left, *right, *self._crossed(left, right)]) if left else []

    def _crossed(self, left: list[_Term], right: list[_Term]) -> list[_Term]:
        if (
            len(left) * len(right) > 20 * MOST_TERMS
            or len(terms := _distinct(a | b for a in left for b in right)) > MOST_TERMS
        ):
            self._parser.fail(f"it crosses too many terms; the limit is {MOST_TERMS:,}")
        return terms

    def _operand(self, depth: int) -> list[_Term]:
        parser, token = self._parser, self._parser.peek()
        if depth > MAX_DEPTH:
            parser.fail(f"it nests more than {MAX_DEPTH} operations")
        if parser.accept("-") or parser.accept("+"):
            return self._apply(token.value, [], depth, self._SIGN_BINDING)
        if parser.accept("("):
            terms = self._chain(0, depth)
            if not parser.accept(")"):
                self._refuse()
            return self._power(terms) if parser.accept("^") else terms
        if token.kind == "number":
            parser.position += 1
            beside = {parser.tokens[parser.position - 2].value, parser.peek().value}
            if token.value not in ("0", "1") or beside & {"*", ":"}:
                parser.fail(f"the number {token.value} cannot be a term; put arithmetic inside I()")
            return self._constant(token.value == "1")
        if token.kind not in ("name", "quoted"):
            self._refuse()
        node = parser.operand()
        if node not in self._factors:
            typed = parser.text[token.start : parser.tokens[parser.position - 1].stop]
            self._factors[node] = read_factor(node.value if node.kind == "name" else typed, node)
        return [_Term([list(self._factors).index(node)])]

    def _power(self, terms: list[_Term]) -> list[_Term]:
        token, crossed = self._parser.peek(), terms
        if token.kind != "number" or not token.value.isdecimal() or not 0 < int(token.value) < 100:
            self._parser.fail("after ^ comes the most variables that a term may cross, as in (a + b + c)^2")
        self._parser.position += 1
        for _ in range(int(token.value) - 1):
            crossed = self._crossed(terms, crossed)
        return crossed

    def _refuse(self) -> NoReturn:
        token = self._parser.peek()
        reasons = {
            "~": "give the right-hand side alone, without the outcome",
            "^": "in a formula ^ crosses terms; for a power write I(x^2)",
            "/": "in a formula / nests terms; for a ratio write I(x / 2), and for nesting a + a:b",
        }
        if token.kind == "text" or (token.kind == "symbol" and token.value not in (*_BINDING, "(", ")")):
            other = f"'{token.value}' cannot stand between terms; put arithmetic inside I()"
            self._parser.fail(reasons.get(token.value, other))
        self._parser.fail(_UNPAIRED)


class _BeforeFormat3(Expansion):
    """Protocols of formats 1 and 2 took 1 as a term that is crossed like any other, and 0 as its removal."""

    _SIGN_BINDING = _BINDING["-"]
    _ONE = _Term([-1])

    def _whole(self) -> list[_Term]:
        parser = self._parser
        plus, minus = (replace(parser.peek(), kind="symbol", value=sign) for sign in "+-")
        tokens = [plus]
        for token in parser.tokens[parser.position :]:
            is_zero = (token.kind, token.value) == ("number", "0")
            for each in (minus, replace(token, value="1")) if is_zero else (token,):
                signs = [x.value for x in (tokens[-1], each) if x.kind == "symbol" and x.value in "+-"]
                if len(signs) == 2:
                    tokens[-1] = minus if signs.count("-") == 1 else plus
                else:
                    tokens.append(each)
        parser.tokens, parser.position = tokens, 0
        return _distinct(term - self._ONE for term in self._chain(0, 0, [self._ONE]))

    def _constant(self, one: bool) -> list[_Term]:
        return [self._ONE]

    def _starred(self, left: list[_Term], right: list[_Term]) -> list[_Term]:
        return super()._starred(left, right) if left else right


def as_before_format_3(text: str) -> str:
    """A formula with the columns that this one had in a protocol of format 1 or 2. Most are their own."""
    then, now = _BeforeFormat3(text), Expansion(text)

    def spelt(terms: Iterable[tuple[Factor, ...]]) -> list[str]:
        return [":".join(map(_typed, term)) or "1" for term in terms]

    if (terms := spelt(then.terms)) == spelt(now.terms):
        return text
    plain = " + ".join(terms if "1" in terms else ["0", *terms])
    if spelt(Expansion(plain).terms) == terms:
        return plain
    named = " + ".join(map(_typed, then.factors))  # a term's variables come in the order that they are first named
    return f"{named} - ({named}) + {plain}"


def _typed(factor: Factor) -> str:
    is_name = factor.expression.variables == {factor.label} and not factor.label.startswith(("lag(", "dose("))
    return f"`{factor.label}`" if is_name and not factor.label.replace(".", "_").isidentifier() else factor.label
