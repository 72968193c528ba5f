"""From a graph to instructions: drop what is unused, fuse products into sums, and give each value a row."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler.graph import Graph, Level, Node, UntraceableError
from powerbandit.compiler.instructions import CODES, OPERANDS, padded

_IN_PLACE = {"add": "add_to", "add_product": "add_product_to", "subtract_product": "subtract_product_from"}
"""Operations that may write over their first input. No other may, as the kernel's loop would not then vectorise."""
_INPUT_LEVELS = {
    "sum": (Level.PARTICIPANT,),
    "delay": (Level.PARTICIPANT,),
    "load": (Level.STEP,),
    "store": (Level.PARTICIPANT, Level.STEP),
    "accumulate": (Level.PARTICIPANT, Level.STEP),
    "gather": (Level.PARTICIPANT, Level.STEP),
}
"""The inputs of any other operation are at its own level."""
_EFFECTS = ("store", "accumulate", "skip", "resume")
"""Operations that are kept though nothing uses their value."""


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
    """In one trial, if the program sums over trials, and else 0."""

    def __str__(self) -> str:
        names = list(CODES)
        return "\n".join(f"{names[row[0]]:22} {Level(row[1]).name.lower():12} {row[2:]}" for row in self.code.tolist())


def assemble(graph: Graph, results: list[int], group: int, participants: int) -> Program:
    """`results[i]` is the node that the state's row i holds after the step."""
    nodes, results = _levelled(graph, _fused(graph, results), results)
    stride = padded(group) + 8  # rows that are a power of two apart would share the cache's sets
    widths = {Level.STEP: 1, Level.TRIAL: -(-group // max(participants, 1) // 8) * 8, Level.PARTICIPANT: stride}
    used = sorted({node.fixed[0] for node in nodes if node.operation == "lookup"})
    starts = dict(zip(used, np.cumsum([0, *(len(graph.tables[number]) for number in used)]).tolist(), strict=False))
    places, size = _places(nodes, results, widths)
    frame, code, open_blocks = np.zeros(size), list[list[int]](), list[int]()
    for number, node in enumerate(nodes):
        operation, operands, fixed = node.operation, [places[each] for each in node.inputs], node.fixed
        if operation == "constant":
            frame[places[number] :][: widths[node.level]] = fixed[0]
        elif operation == "resume":
            code[open_blocks.pop()].append(len(code))
        elif operation != "state":
            open_blocks += [len(code)] * (operation == "skip")
            if operation in _IN_PLACE and operands[0] == places[number]:
                operation = _IN_PLACE[operation]
            if operation not in CODES:
                raise UntraceableError(f"the kernel has no {operation}")
            if operation == "lookup":
                fixed = starts[fixed[0]], len(graph.tables[fixed[0]])
            code.append([CODES[operation], node.level, places[number], *operands, *fixed])
    moves = [(row * stride, places[number]) for row, number in enumerate(results) if places[number] != row * stride]
    code += [[CODES["copy"], Level.PARTICIPANT, *move] for move in moves]
    rows = np.array([row + [0] * (3 + OPERANDS - len(row)) for row in code], dtype=np.int64).reshape(-1, 3 + OPERANDS)
    tables = np.concatenate([np.zeros(0), *(graph.tables[number] for number in used)])
    return Program(rows, frame, tables, stride, group, participants)


def _fused(graph: Graph, results: list[int]) -> dict[int, Node]:
    """The nodes that matter, with a ± b × c as one operation where nothing else needs the product."""
    uses = Counter([*results, *(at for at, node in enumerate(graph.nodes) if node.operation in _EFFECTS)])
    for number in reversed(range(len(graph.nodes))):
        if uses[number]:
            uses.update(graph.nodes[number].inputs)
    nodes = {number: node for number, node in enumerate(graph.nodes) if uses[number]}
    for number, node in list(nodes.items()):
        orders = {"add": [node.inputs, node.inputs[::-1]], "subtract": [node.inputs]}.get(node.operation, [])
        for base, product in orders:
            if (own := nodes[product]).operation == "multiply" and uses[product] == 1 and own.level == node.level:
                nodes[number] = Node(f"{node.operation}_product", (base, *nodes.pop(product).inputs), node.level)
                break
    return nodes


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
            if (own := graph.nodes[number]).level == Level.CONSTANT:
                numbers[number, level] = append(own._replace(level=level))
            elif (number, own.level) not in numbers:
                raise UntraceableError("a value is used after the block that works it out")
            else:
                spread = "spread_step" if own.level == Level.STEP else "spread_trial"
                numbers[number, level] = append(Node(spread, (numbers[number, own.level],), level))
        return numbers[number, level]

    for number, node in live.items():
        if node.level > Level.CONSTANT:
            levels = _INPUT_LEVELS.get(node.operation, (node.level,) * len(node.inputs))
            numbers[number, node.level] = append(node._replace(inputs=tuple(map(at, node.inputs, levels))))
        if node.operation == "skip":
            open_blocks.append(len(nodes))
        elif node.operation == "resume":
            first = open_blocks.pop()
            numbers = {key: own for key, own in numbers.items() if own < first or nodes[own].operation == "constant"}
    final = [at(number, Level.PARTICIPANT) for number in results]
    for row, number in enumerate(final):
        if nodes[number].operation == "state" and nodes[number].fixed != (row,):  # its row may be written first
            final[row] = append(Node("copy", (number,), Level.PARTICIPANT))
    return nodes, final


def _places(nodes: list[Node], results: list[int], widths: dict[Level, int]) -> tuple[list[int], int]:
    """Each node's position in the frame, and the frame's size. A row is reused as soon as its value is not needed."""
    stride = widths[Level.PARTICIPANT]
    last_use = {each: number for number, node in enumerate(nodes) for each in node.inputs}
    last_use |= dict.fromkeys(results, len(nodes))
    holder = {node.fixed[0]: number for number, node in enumerate(nodes) if node.operation == "state"}
    home = {number: row for row, number in enumerate(results)}
    free: dict[Level, list[int]] = {level: [] for level in widths}
    places: list[Any] = []
    size = len(results) * stride
    for number, node in enumerate(nodes):
        dying = [each for each in dict.fromkeys(node.inputs) if last_use[each] == number]
        spare = [each for each in dying if nodes[each].operation not in ("state", "constant")]
        overwritten = node.inputs[0] if node.operation in _IN_PLACE and node.inputs[0] not in node.inputs[1:] else None
        before = holder.get(home.get(number))
        vacant = last_use.get(before, -1) < number or (before == overwritten and before in dying)  # type: ignore[arg-type]
        if node.operation == "state":
            place = node.fixed[0] * stride
        elif number in home and node.operation != "constant" and vacant:
            place = home[number] * stride
        elif overwritten in spare:
            place = places[spare.pop(spare.index(overwritten))]
        elif free[node.level] and node.operation != "constant":
            place = free[node.level].pop()
        else:
            place = size if node.level == Level.STEP else -(-size // 8) * 8
            size = place + widths[node.level]
        places.append(place)
        for each in spare + [number] * (number not in last_use and node.operation != "state"):
            free[nodes[each].level].append(places[each])
    return places, size
