"""Two ways to run genomes: the compiled interpreter, and for where that cannot run, NumPy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from cgpo_framework.plugin import Array, Simulator, Tape, as_expr, exprs, walk
from cgpo_plugins.compiled.programs import FIELDS, Op
from cgpo_plugins.search.shapes.space import Family, Space
from cgpo_plugins.search.shapes.trees import Genome, Head, Node, Sum, with_numbers
from cgpo_plugins.search.shapes.writing import rules_of

#: Registers for a rule's parts. A tree has fewer than one for each unit of its size, and one more.
_SPARE = 4
#: Measured seconds of compiled code, for one operation in one episode; and for an instruction.
_PER_OPERATION, _PER_INSTRUCTION = 1.2e-10, 3e-10
#: A quantile whose parameters vary takes as long as so many other operations.
_PER_QUANTILE = 100
#: Measured seconds to build a rule's simulator, for each node of a step.
_PER_NODE = 3e-5
_REMEMBERED = 512
_OPS = {
    "min": Op.MIN,
    "and": Op.MIN,
    "max": Op.MAX,
    "or": Op.MAX,
    "product": Op.PRODUCT,
    "if": Op.IF,
}
_END = np.zeros((1, FIELDS), np.int64)


class Machine(ABC):
    """Episodes go in blocks of `lanes`. A run gives [return, faults, checksum][genome, episode]."""

    lanes = 1

    def __init__(self, space: Space, simulator: Simulator | None = None) -> None:
        """It runs the space's own simulator, and has a machine for each of the `excesses`."""
        self.space, actions = space, exprs(space.problem.actions)
        self.simulator = simulator or space.simulator
        self.excesses = [] if simulator else [type(self)(space, each) for each in space.excesses]
        step = self.simulator.step
        quantiles = sum(x.op.endswith("_quantile") for x in walk([step.reward, *step.states]))
        self._cost = self.simulator.cost + _PER_QUANTILE * quantiles * space.problem.horizon
        #: The work so far, in estimated seconds.
        self.work = 0.0
        folded = [[space.problem.folded(x.nodes) for x in own.features] for own in space.families]
        ends = [as_expr(end) for each in space.problem.actions for end in each.declared]
        nodes = dict.fromkeys([*ends, *(node for own in folded for x in own for node in x)])
        #: The distinct values that rules read. The actions' registers follow theirs.
        self.features = [
            node for node in nodes if not (node.op == "var" and node.value[0] == "action")
        ]
        self._places = {node: index for index, node in enumerate([*self.features, *actions])}
        #: For each family: the register of each [feature, member].
        self.registers = [
            np.array([[self._places[x] for x in each] for each in own], dtype=int).reshape(
                len(own), len(family.places)
            )
            for own, family in zip(folded, space.families, strict=True)
        ]

    def seconds(self, episodes: int) -> float:
        """Roughly what one genome takes."""
        return _PER_OPERATION * self._cost * episodes

    @abstractmethod
    def load(self, start: Array, noise: Array) -> Any:
        """Some episodes, in the form that the other methods take."""

    @abstractmethod
    def run(self, genomes: Sequence[Genome], loaded: Any, blocks: range) -> Array:
        """Each genome in some of the blocks."""

    @abstractmethod
    def trace(self, genome: Genome, loaded: Any, block: int, times: Array) -> Array:
        """[register, point]: the features and actions at some steps of one block."""

    def vary(self, genome: Genome, numbers: Array, loaded: Any, blocks: range) -> Array:
        """`run`, for one genome with each row of these numbers."""
        return self.run([with_numbers(genome, each) for each in numbers], loaded, blocks)


class Reference(Machine):
    """It builds a simulator for each genome, and so tries about a hundredth as many."""

    lanes = 16

    def load(self, start: Array, noise: Array) -> Any:
        return start, noise

    def _simulator(self, genome: Genome, episodes: int) -> Simulator:
        problem, (asked, scores) = self.simulator.problem, rules_of(self.space, genome)
        found = Simulator(problem, self.space.request.legal(asked, scores))
        self.work += found.seconds(episodes) + _PER_NODE * problem.size
        return found

    def run(self, genomes: Sequence[Genome], loaded: Any, blocks: range) -> Array:
        start, noise = (x[blocks.start * self.lanes : blocks.stop * self.lanes] for x in loaded)
        runs = [self._simulator(each, len(start)).run(start, noise) for each in genomes]
        return np.array([(run.returns, run.faults, run.returns) for run in runs]).swapaxes(0, 1)

    def trace(self, genome: Genome, loaded: Any, block: int, times: Array) -> Array:
        start, noise = (x[block * self.lanes : (block + 1) * self.lanes] for x in loaded)
        run = self._simulator(genome, len(start)).run(start, noise, record=True)
        states, actions = (x[:, times][run.alive[:, times]] for x in (run.states, run.actions))
        values = Tape(self.features, exprs(self.space.problem.states))(list(states.T))
        return np.array([*(np.broadcast_to(x * 1.0, len(states)) for x in values), *actions.T])


class Compiled(Machine):
    """It turns each genome into a program for the interpreter."""

    def __init__(self, space: Space, simulator: Simulator | None = None) -> None:
        from cgpo_plugins.compiled.interpreter import Interpreter

        super().__init__(space, simulator)
        spare = space.max_size + _SPARE + max(len(x.values) for x in space.problem.actions)
        self._interpreter = Interpreter(self.simulator, self.features, 2 * spare)
        self.lanes, self._spare = self._interpreter.lanes, 2 * spare
        self._tables = list(map(self._table, space.families, self.registers))
        self._code = lru_cache(_REMEMBERED)(self._encode)

    def _table(self, family: Family, registers: Array) -> Array:
        """[operand, member] addresses: features, spare registers, the result and its two ends."""
        addresses, problem = self._interpreter.addresses, self.space.problem
        actions, scored = [problem.actions[i] for i in family.places], list(self.space.scores)
        results = [
            len(self._places) + scored.index(i) if family.is_score else len(self.features) + i
            for i in family.places
        ]
        ends = [[self._places[as_expr(x.declared[side])] for x in actions] for side in (0, 1)]
        spare = np.arange(len(addresses) - self._spare, len(addresses))[:, None].repeat(
            len(actions), 1
        )
        return addresses[np.vstack([registers, spare, [results], ends])]

    def _encode(self, head: Head) -> tuple[Array, list[int]]:
        """Its rows, for one member after another; and in the first, the row of each number."""
        family, rows, places = (
            self.space.families[head.family],
            list[tuple[float, ...]](),
            list[int](),
        )
        first, result = len(family.features), len(family.features) + self._spare

        def emit(tree: Sum, to: int, free: int) -> None:
            places.append(len(rows))
            rows.append((Op.SET, to, 0, 0, 0, tree.constant))
            for weight, atom in tree.terms:
                row = (
                    (Op.ADD, to, atom, 0, 0) if not isinstance(atom, Node) else node(atom, to, free)
                )
                places.append(len(rows))
                rows.append((*row, weight))

        def node(atom: Node, to: int, free: int) -> tuple[int, ...]:
            for place, arg in enumerate(atom.args, free):
                emit(arg, place, place + 1)
            if atom.op != "argmax":
                return _OPS[atom.op], to, free, free + 1, free + 2
            rows.append((Op.SET, index := free + len(atom.args), 0, 0, 0, 0))
            rows.extend((Op.RECORD, index, free, free + i, 0, i) for i in range(1, len(atom.args)))
            return Op.ADD, to, index, 0, 0

        emit(head.tree, result if family.is_score else first, first + 1)
        if not family.is_score:
            op = Op.TEST if family.is_test else Op.ROUND if family.first.kind is int else Op.CLIP
            rows.append((op, result, first, result + 1, result + 2, 0))
        code, table = np.array(rows, float), self._tables[head.family]
        operands, code = code[:, 1:-1].astype(int), code.view(np.int64)
        code[:, 0] = [row[0] for row in rows]
        if len(head.members) == 1:
            code[:, 1:-1] = table[operands, head.members[0]]
            return code, places
        code = code[None].repeat(len(head.members), 0)
        code[..., 1:-1] = table[operands, np.array(head.members)[:, None, None]]
        return code.reshape(-1, FIELDS), places

    def _parts(self, genome: Genome) -> list[Array]:
        """A rule that reads nothing needs to run only once."""
        steady = [self._code(each)[0] for each in genome if not each.tree.terms]
        return [*steady, _END, *(self._code(x)[0] for x in genome if x.tree.terms), _END]

    def load(self, start: Array, noise: Array) -> Any:
        return self._interpreter.load(start, noise)

    def run(self, genomes: Sequence[Genome], loaded: Any, blocks: range) -> Array:
        parts, firsts, count = [], [], 0
        for genome in genomes:
            parts += (own := self._parts(genome))
            firsts.append(count)
            count += sum(map(len, own))
        return self._run(np.concatenate(parts), np.array(firsts), loaded, blocks)

    def vary(self, genome: Genome, numbers: Array, loaded: Any, blocks: range) -> Array:
        code = np.concatenate(self._parts(genome))[None].repeat(len(numbers), 0)
        steady = sum(len(self._code(each)[0]) for each in genome if not each.tree.terms)
        starts, column = [0, steady + 1], 0
        for head in genome:
            rows, places = self._code(head)
            own, part = numbers[:, column : (column := column + len(places))], bool(head.tree.terms)
            firsts = starts[part] + np.arange(0, len(rows), len(rows) // len(head.members))
            code.view(float)[:, firsts[:, None] + places, -1] = own[:, None]
            starts[part] += len(rows)
        return self._run(
            code.reshape(-1, FIELDS), code.shape[1] * np.arange(len(code)), loaded, blocks
        )

    def _run(self, code: Array, firsts: Array, loaded: Any, blocks: range) -> Array:
        episodes, steps = len(blocks) * self.lanes, self.space.problem.horizon
        self.work += (
            len(firsts) * self.seconds(episodes) + _PER_INSTRUCTION * len(code) * episodes * steps
        )
        return self._interpreter.run(code, firsts, loaded, blocks)

    def trace(self, genome: Genome, loaded: Any, block: int, times: Array) -> Array:
        self.work += self.seconds(self.lanes)
        return self._interpreter.trace(np.concatenate(self._parts(genome)), loaded, block, times)
