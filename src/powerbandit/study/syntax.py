"""The grammar of arithmetic in a study file, with R's operators and precedence. Nothing here evaluates anything."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from powerbandit.data.categorical import as_in_r
from powerbandit.errors import InputError

MAX_LENGTH = 2_000
MAX_DEPTH = 60

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?
    | (?:(?:base|stats|splines|dplyr)::)?(?P<name>(?:[^\W\d]|\.)[\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<symbol>\*\*|%in%|%/%|%%|//|<=|>=|==|!=|&&|\|\||[-+*/^%<>&|!(),:~=])
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "//": "%/%", "%": "%%", "&&": "&", "||": "|"}
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)}
_BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6, "%%": 7, "%/%": 7, "%in%": 7, ":": 8, "^": 10}
_PREFIX_BINDING = {"!": 3, "-": 9, "+": 9}


@dataclass(frozen=True)
class Token:
    kind: str
    value: str
    start: int
    stop: int


@dataclass(frozen=True)
class Syntax:
    """A number, text or name, or else a call of the function or operator `value` on `arguments`.

    An argument given by name is a node of the kind "named", around its value.
    """

    kind: str
    value: str
    arguments: tuple["Syntax", ...] = ()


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
        if token.kind == "symbol" and token.value == "=":
            self.fail("'=' is not allowed here; to compare, write ==")
        self.fail("it ends too early" if token.kind == "end" else f"'{token.value}' is out of place")

    def expression(self, binding: int = 0, depth: int = 0) -> Syntax:
        left = self.operand(depth + 1)
        while self.peek().kind == "symbol" and _BINDING.get(symbol := self.peek().value, 0) > binding:
            self.position += 1
            depth += 1
            right = self.expression(_BINDING[symbol] - (symbol == "^"), depth)
            if _BINDING[symbol] == 4 and self.peek().kind == "symbol" and _BINDING.get(self.peek().value) == 4:
                self.fail("comparisons cannot be chained; join them with &")
            left = Syntax("operator", symbol, (left, right))
        return left

    def operand(self, depth: int = 0) -> Syntax:
        if depth > MAX_DEPTH:
            self.fail(f"it nests or chains more than {MAX_DEPTH} operations")
        for symbol, binding in _PREFIX_BINDING.items():
            if self.accept(symbol):
                return Syntax("operator", symbol, (self.expression(binding, depth),))
        if self.accept("("):
            return self._closed(self.expression(0, depth))
        token = self.peek()
        if token.kind in ("symbol", "end"):
            self.unexpected()
        self.position += 1
        if token.kind == "name" and self.accept("("):
            arguments = [self._argument(depth)]
            while self.accept(","):
                arguments.append(self._argument(depth))
            return self._closed(Syntax("call", token.value, tuple(arguments)))
        if token.kind == "text":
            return Syntax("text", token.value[1:-1])
        return Syntax("number" if token.kind == "number" else "name", token.value)

    def _argument(self, depth: int) -> Syntax:
        name, following = self.peek(), self.tokens[min(self.position + 1, len(self.tokens) - 1)]
        if name.kind == "name" and (following.kind, following.value) == ("symbol", "="):
            self.position += 2
            return Syntax("named", name.value, (self.expression(0, depth),))
        return self.expression(0, depth)

    def _closed(self, node: Syntax) -> Syntax:
        if not self.accept(")"):
            self.unexpected()
        return node


def spaced_as_in_r(text: str) -> str:
    """The expression as R prints it in the name of a column."""
    parser, pieces, after_operand = Parser(text), [], False
    for token in parser.tokens[:-1]:
        typed = parser.text[token.start : token.stop]
        if token.kind == "text":
            typed = f'"{token.value[1:-1]}"'
        elif token.kind == "number" and not typed.endswith("L"):
            typed = as_in_r(float(token.value))
        elif token.kind == "symbol" and typed == ",":
            typed = ", "
        elif token.kind == "symbol" and after_operand and token.value not in ("(", ")", "^", ":", "/", "%%", "%/%"):
            typed = f" {typed} "
        pieces.append(typed)
        after_operand = token.kind != "symbol" or token.value == ")"
    return "".join(pieces)


def match_arguments(call: Syntax, parameters: Sequence[str], text: str) -> dict[str, Syntax]:
    """A call's arguments by parameter, as R matches them: by name or the start of one, and then by position."""
    matched: dict[str, Syntax] = {}
    usage = f"In '{text}', {call.value}() takes {', '.join(parameters)}"
    for argument in call.arguments:
        if argument.kind == "named":
            names = [name for name in parameters if name.startswith(argument.value)]
            if len(names) != 1 or names[0] in matched:
                raise InputError(f"{usage}, once each, and not '{argument.value}'.")
            matched[names[0]] = argument.arguments[0]
    unnamed = [argument for argument in call.arguments if argument.kind != "named"]
    free = [name for name in parameters if name not in matched]
    matched |= dict(zip(free, unnamed, strict=False))
    if len(unnamed) > len(free) or parameters[0] not in matched:
        raise InputError(f"{usage}, and needs {parameters[0]}.")
    return matched
