"""From a graph to instructions: drop what is unused, fuse products into sums, and give each value a row."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler.graph import Graph, Level, Node, UntraceableError
from powerbandit.compiler.instructions import CODES, GUARD, HELD, WINDOWED, padded

_IN_PLACE = {"add": "add_to", "add_product": "add_product_to", "subtract_product": "subtract_product_from"}
"""Operations that may write over their first input. No other may, as the kernel's loop would not then vectorise."""
_MEMORY = ("delay", "load", "store", "accumulate", "gather", "call")
_INPUT_LEVELS = {
    "sum": (Level.PARTICIPANT,),
    "sum_product": (Level.PARTICIPANT, Level.PARTICIPANT),
    "hold": (Level.STEP, Level.PARTICIPANT, Level.PARTICIPANT),
    "delay": (Level.PARTICIPANT,),
    "load": (Level.STEP,),
    "store": (Level.PARTICIPANT, Level.STEP),
    "accumulate": (Level.PARTICIPANT, Level.STEP),
    "gather": (Level.PARTICIPANT, Level.STEP),
}
"""The inputs of any other operation are at its own level."""
_EFFECTS = ("store", "accumulate", "skip", "resume", "call")
"""Operations that are kept though nothing uses their value."""


class Call(NamedTuple):
    """A pause in a step, at which Python is given some rows of the frame, and may fill others."""

    before: int
    """The instruction that follows it."""
    function: int
    given: list[int]
    returned: dict[int, int]
    """The position of each returned row that the program uses, by its number."""


@dataclass(frozen=True, eq=False)
class Program:
    """One step's instructions for a group of participants. Operands are positions in the frame."""

    code: Ints
    frame: Floats
    """The working memory, with the constants filled in. It begins with the state's rows, `stride` apart."""
    tables: Floats
    stride: int
    group: int
    participants: int
    """In one trial, if a group must hold whole trials, and else 0."""
    calls: list[Call]

    def __str__(self) -> str:
        names = list(CODES)
        return "\n".join(f"{names[row[0]]:22} {Level(row[1]).name.lower():12} {row[2:]}" for row in self.code.tolist())


def assemble(graph: Graph, results: list[int], group: int, participants: int) -> Program:
    """`results[i]` is the node that the state's row i holds after the step."""
    nodes, results = _levelled(graph, _fused(graph, results), results)
    guards = _guards(nodes)
    stride = padded(group) + 8  # rows that are a power of two apart would share the cache's sets
    widths = {Level.STEP: 1, Level.TRIAL: -(-group // max(participants, 1) // 8) * 8, Level.PARTICIPANT: stride}
    used = sorted({node.fixed[0] for node in nodes if node.operation == "lookup"})
    starts = dict(zip(used, np.cumsum([0, *(len(graph.tables[number]) for number in used)]).tolist(), strict=False))
    everyones, kept = _for_everyone(nodes, results, guards)
    places, size = _places(nodes, results, widths, guards, kept)
    frame, code, open_blocks, calls = np.zeros(size), list[list[int]](), list[int](), list[Call]()
    for number, node in enumerate(nodes):
        operation, operands, fixed = node.operation, [places[each] for each in node.inputs], node.fixed
        if operation == "constant":
            frame[places[number] :][: widths[node.level]] = fixed[0]
        elif operation == "resume":
            code[open_blocks.pop()][4] = len(code)  # where the skip goes on
        elif operation == "call":
            calls.append(Call(len(code), fixed[0], operands, {}))
        elif operation == "returned":
            calls[-1].returned[fixed[0]] = places[number]
        elif operation != "state":
            if operation == "skip":
                open_blocks.append(len(code))
            if operation in _IN_PLACE and operands[0] == places[number]:
                operation = _IN_PLACE[operation]
            if operation not in CODES:
                raise UntraceableError(f"the kernel has no {operation}")
            if operation == "lookup":
                fixed = starts[fixed[0]], len(graph.tables[fixed[0]])
            guard = places[guards[number]] if number in guards and operation != "hold" else -1
            rows = 0 if number in everyones else _rows_among(node, nodes) + HELD * (number in guards)
            code.append(_instruction(operation, node.level, places[number], *operands, *fixed, guard=guard, rows=rows))
    for row, number in enumerate(results):
        if places[number] != row * stride:
            rows = 0 if number in everyones | kept else 0b11
            code.append(_instruction("copy", Level.PARTICIPANT, row * stride, places[number], rows=rows))
    tables = np.concatenate([np.zeros(0), *(graph.tables[number] for number in used)])
    return Program(
        np.array(code, dtype=np.int64).reshape(-1, WINDOWED + 1), frame, tables, stride, group, participants, calls
    )


def _instruction(operation: str, *numbers: int, guard: int = -1, rows: int = 0) -> list[int]:
    return [CODES[operation], *numbers, *[0] * (GUARD - 1 - len(numbers)), guard, rows]


def _rows_among(node: Node, nodes: list[Node]) -> int:
    """A bit for the target, and then one for each input: whether it is a row of participants."""
    return sum(
        1 << at for at, each in enumerate([node, *(nodes[i] for i in node.inputs)]) if each.level == Level.PARTICIPANT
    )


def _for_everyone(nodes: list[Node], results: list[int], guards: dict[int, int]) -> tuple[set[int], set[int]]:
    """The nodes whose whole row is read: those that must be worked out for everyone, and those that need only be kept.

    What follows from a participant's own held values stays as it is while they take no part.
    """
    personal: set[int] = set()
    for number in guards:
        node = nodes[number]
        if node.operation == "hold" or (node.level == Level.PARTICIPANT and personal >= guards.keys() & node.inputs):
            personal.add(number)
    whole = {at for at, node in enumerate(nodes) if node.level < Level.PARTICIPANT} | guards.keys() & results
    for number in reversed(range(len(nodes))):
        if nodes[number].operation == "hold" or (number in whole and number not in personal):
            whole.update(nodes[number].inputs)
    whole = {number for number in whole if nodes[number].operation not in ("state", "constant")}
    return whole - personal, whole & personal


def _guards(nodes: list[Node]) -> dict[int, int]:
    """For each node that changes only when a held value does, the node that says when that is."""
    guards: dict[int, int] = {}
    for number, node in enumerate(nodes):
        inherited = {guards.get(each) for each in node.inputs if nodes[each].operation != "constant"}
        if node.operation == "hold":
            guards[number] = node.inputs[0]
        elif len(inherited) == 1 and (guard := inherited.pop()) is not None and node.operation not in _MEMORY:
            guards[number] = guard
    return guards


def _fused(graph: Graph, results: list[int]) -> dict[int, Node]:
    """The nodes that matter, with a ± b × c and Σ b × c each as one operation where only such need the product."""
    uses = Counter([*results, *(at for at, node in enumerate(graph.nodes) if node.operation in _EFFECTS)])
    for number in reversed(range(len(graph.nodes))):
        if uses[number]:
            uses.update(graph.nodes[number].inputs)
    nodes = {number: node for number, node in enumerate(graph.nodes) if uses[number]}
    fusions: dict[int, dict[int, Node]] = defaultdict(dict)
    for number, node in nodes.items():
        products = [each for each in _fusable(node) if nodes[each].operation == "multiply"]
        products = [
            each for each in products if nodes[each].level == _INPUT_LEVELS.get(node.operation, [node.level])[0]
        ]
        if products:
            product = min(products, key=uses.__getitem__)
            others = list(node.inputs)
            others.remove(product)
            fusions[product][number] = Node(f"{node.operation}_product", (*others, *nodes[product].inputs), node.level)
    for product, fused in fusions.items():
        if len(fused) == uses[product]:
            del nodes[product]
            nodes.update(fused)
    return nodes


def _fusable(node: Node) -> tuple[int, ...]:
    """The inputs that the node could take as two factors."""
    return {"add": node.inputs[::-1], "subtract": node.inputs[1:], "sum": node.inputs}.get(node.operation, ())


def _levelled(graph: Graph, live: dict[int, Node], results: list[int]) -> tuple[list[Node], list[int]]:
    """The nodes numbered afresh, each input spread to the level at which it is used."""
    nodes: list[Node] = []
    numbers: dict[tuple[int, Level], int] = {}
    open_blocks: list[int] = []

    def append(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    def at(number: int, level: Level) -> int:
        if (number, level) not in numbers:
            if (source := graph.nodes[number]).level == Level.CONSTANT:
                numbers[number, level] = append(source._replace(level=level))
            elif (number, source.level) not in numbers:
                raise UntraceableError("a value is used after the block that works it out")
            else:
                spread = "spread_step" if source.level == Level.STEP else "spread_trial"
                numbers[number, level] = append(Node(spread, (numbers[number, source.level],), level))
        return numbers[number, level]

    for number, node in live.items():
        if node.level > Level.CONSTANT:
            levels = _INPUT_LEVELS.get(node.operation, (node.level,) * len(node.inputs))
            numbers[number, node.level] = append(node._replace(inputs=tuple(map(at, node.inputs, levels))))
        if node.operation == "skip":
            open_blocks.append(len(nodes))
        elif node.operation == "resume":
            first = open_blocks.pop()
            numbers = {
                key: place for key, place in numbers.items() if place < first or nodes[place].operation == "constant"
            }
    final = [at(number, Level.PARTICIPANT) for number in results]
    for row, number in enumerate(final):
        if nodes[number].operation == "state" and nodes[number].fixed != (row,):  # its row may be written first
            final[row] = append(Node("copy", (number,), Level.PARTICIPANT))
    return nodes, final


def _places(
    nodes: list[Node], results: list[int], widths: dict[Level, int], guards: dict[int, int], kept: set[int]
) -> tuple[list[int], int]:
    """Each node's position in the frame, and the frame's size. A row is reused as soon as its value is not needed."""
    stride = widths[Level.PARTICIPANT]
    last_use = {each: number for number, node in enumerate(nodes) for each in node.inputs}
    last_use |= dict.fromkeys([*results, *guards.values()], len(nodes))
    lasting = kept | {number for number, node in enumerate(nodes) if node.operation in ("state", "constant")}
    for number, node in enumerate(nodes):  # a value that is not worked out at every step keeps a row to itself
        skipped = number in guards and node.operation != "hold"
        lasting.update(each for each in node.inputs if each in guards and not skipped)
    lasting.update(number for number in results if number in guards)
    holder = {node.fixed[0]: number for number, node in enumerate(nodes) if node.operation == "state"}
    home = {number: row for row, number in enumerate(results) if nodes[number].operation != "constant"}
    free: dict[Level, list[int]] = {level: [] for level in widths}
    places: list[int] = []
    size = len(results) * stride
    for number, node in enumerate(nodes):
        spare = [each for each in dict.fromkeys(node.inputs) if last_use[each] == number and each not in lasting]
        overwritten = _overwritten(node)
        before = holder.get(home.get(number), -1)
        if node.operation == "state":
            place = node.fixed[0] * stride
        elif number in home and last_use.get(before, -1) < number + (before == overwritten):
            place = home[number] * stride
        elif overwritten in spare and number not in lasting:
            place = places[spare.pop(spare.index(overwritten))]
        elif free[node.level] and number not in lasting:
            place = free[node.level].pop()
        else:
            place = size if node.level == Level.STEP else -(-size // 8) * 8
            size = place + widths[node.level]
        places.append(place)
        if number not in last_use and number not in lasting:
            spare.append(number)
        for each in spare:
            free[nodes[each].level].append(places[each])
    return places, size


def _overwritten(node: Node) -> int | None:
    """The input whose row the node may be written over."""
    if node.operation == "hold":
        return node.inputs[2]
    return node.inputs[0] if node.operation in _IN_PLACE and node.inputs[0] not in node.inputs[1:] else None
