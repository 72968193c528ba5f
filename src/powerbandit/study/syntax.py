"""The grammar of arithmetic in a study file, with R's operators and precedence. Nothing here evaluates anything."""

import re
from dataclasses import dataclass
from typing import NoReturn

from powerbandit.errors import InputError

MAX_LENGTH = 2_000
MAX_DEPTH = 60

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    | (?P<name>(?:[^\W\d]|\.)[\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<symbol>\*\*|%/%|%%|//|<=|>=|==|!=|&&|\|\||[-+*/^%<>&|!(),:~])
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "//": "%/%", "%": "%%", "&&": "&", "||": "|"}
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)}
_BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6, "%%": 7, "%/%": 7, "^": 9}
_PREFIX_BINDING = {"!": 3, "-": 8, "+": 8}


@dataclass(frozen=True)
class Token:
    kind: str
    value: str
    start: int
    stop: int


@dataclass(frozen=True)
class Node:
    """A number, text or name, or else a call of the function or operator `value` on `arguments`."""

    kind: str
    value: str
    arguments: tuple["Node", ...] = ()


class Parser:
    """A cursor over the tokens of one formula or expression."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"A formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it.")
        self.text = text.strip()
        self.tokens: list[Token] = []
        self.position = 0
        at = 0
        while at < len(self.text):
            match = _TOKEN.match(self.text, at)
            if match is None:
                self.fail(f"'{self.text[at:].lstrip()[0]}' is not allowed; a formula is arithmetic on data")
            kind = str(match.lastgroup)
            value = _SPELLINGS.get(match[kind], match[kind]) if kind == "symbol" else match[kind]
            self.tokens.append(Token(kind, value, match.end() - len(match[0].lstrip()), match.end()))
            at = match.end()
        self.tokens.append(Token("end", "", at, at))

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"Cannot read '{self.text}': {reason}.")

    def peek(self) -> Token:
        return self.tokens[self.position]

    def accept(self, symbol: str) -> bool:
        found = self.peek().kind == "symbol" and self.peek().value == symbol
        self.position += found
        return found

    def unexpected(self) -> NoReturn:
        token = self.peek()
        self.fail("it ends too early" if token.kind == "end" else f"'{token.value}' is out of place")

    def expression(self, binding: int = 0, depth: int = 0) -> Node:
        left = self.operand(depth + 1)
        while self.peek().kind == "symbol" and _BINDING.get(symbol := self.peek().value, 0) > binding:
            self.position += 1
            depth += 1
            right = self.expression(_BINDING[symbol] - (symbol == "^"), depth)
            if _BINDING[symbol] == 4 and self.peek().kind == "symbol" and _BINDING.get(self.peek().value) == 4:
                self.fail("comparisons cannot be chained; join them with &")
            left = Node("operator", symbol, (left, right))
        return left

    def operand(self, depth: int = 0) -> Node:
        if depth > MAX_DEPTH:
            self.fail(f"it nests or chains more than {MAX_DEPTH} operations")
        for symbol, binding in _PREFIX_BINDING.items():
            if self.accept(symbol):
                return Node("operator", symbol, (self.expression(binding, depth),))
        if self.accept("("):
            return self._closed(self.expression(0, depth))
        token = self.peek()
        if token.kind in ("symbol", "end"):
            self.unexpected()
        self.position += 1
        if token.kind == "name" and self.accept("("):
            arguments = [self.expression(0, depth)]
            while self.accept(","):
                arguments.append(self.expression(0, depth))
            return self._closed(Node("call", token.value, tuple(arguments)))
        if token.kind == "text":
            return Node("text", token.value[1:-1])
        return Node("number" if token.kind == "number" else "name", token.value)

    def _closed(self, node: Node) -> Node:
        if not self.accept(")"):
            self.unexpected()
        return node
