"""Reading a pickle as plain data. Nothing that it names is imported or called.

`pickle.Unpickler` will not do, even with stand-ins for every class: a few bytes can make it
allocate gigabytes for its memo, or hash nested tuples for years. Here each instruction costs no
more than its own length, and their number is limited.
"""

import pickletools
from collections.abc import Callable
from typing import IO, Any

_MOST_STEPS = 5_000_000  # A checkpoint of the paper's model takes under a fiftieth of this.
_LONGEST_NAME = 200
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


class Record(dict[str, Any]):
    """Stands in for a class, function or object. If that was a mapping, this has its items."""

    __slots__ = ("arguments", "name", "state")

    def __init__(self, name: str = "", arguments: tuple[Any, ...] = ()) -> None:
        self.name = name
        self.arguments = arguments
        self.state: Any = None


def load(
    file: IO[bytes], convert: Callable[[Record], Any], persistent: Callable[[Any], Any]
) -> Any:
    """Returns the next pickle in `file`. Dictionaries keep only the items whose keys are names.

    `convert` may replace each new object, and `persistent` resolves references to outside data.
    """
    machine = _Machine(convert, persistent)
    try:
        for opcode, argument, _ in pickletools.genops(file):
            machine.step(opcode, argument)
        return machine.stack.pop()
    except (IndexError, KeyError) as error:
        raise ValueError("its pickle is malformed") from error


class _Machine:
    """Pickle's stack machine. It builds plain values and `Record`s, and imports nothing."""

    def __init__(self, convert: Callable[[Record], Any], persistent: Callable[[Any], Any]) -> None:
        self.stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[str, Any] = {}  # by text, since numbers can be chosen to collide
        self._steps = 0
        self._convert = convert
        self._persistent = persistent

    def step(self, opcode: pickletools.OpcodeInfo, argument: Any) -> None:
        """Carries out one instruction."""
        self._count(1)
        stack = self.stack
        push = stack.append
        name = opcode.name
        match name:
            case "PUT" | "BINPUT" | "LONG_BINPUT":
                self._memo[str(argument)] = stack[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                push(self._memo[str(argument)])
            case "MEMOIZE":
                self._memo[str(len(self._memo))] = stack[-1]
            case "MARK":
                self._marks.append(len(stack))
            case "DUP":
                push(stack[-1])
            case "PROTO" | "FRAME" | "STOP" | "READONLY_BUFFER":
                pass
            case "GLOBAL":
                push(_named(*argument.split(" ", 1)))
            case "EXT1" | "EXT2" | "EXT4" | "NEXT_BUFFER" | "PERSID":
                push(Record())
            case _ if name in _CONSTANTS:
                push(_CONSTANTS[name])
            case _ if opcode.arg and not opcode.stack_before:  # a number, text or bytes
                push(argument)
            case _:
                self._combine(name, self._operands(opcode))

    def _operands(self, opcode: pickletools.OpcodeInfo) -> list[Any]:
        """Pops what an instruction consumes: a fixed number of items, or all back to a mark."""
        before = opcode.stack_before
        if pickletools.markobject in before:
            start = self._marks.pop() - before.index(pickletools.markobject)
        else:
            start = len(self.stack) - len(before)
        if start < 0:
            raise IndexError
        operands = self.stack[start:]
        del self.stack[start:]
        return operands

    def _combine(self, name: str, operands: list[Any]) -> None:
        """Pushes what an instruction makes of its operands."""
        result: Any
        match name, operands:
            case "POP" | "POP_MARK", _:
                return
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3", _:
                result = tuple(operands)
            case "LIST" | "EMPTY_LIST" | "EMPTY_SET" | "FROZENSET", _:
                result = operands
            case "DICT" | "EMPTY_DICT", _:
                result = {}
                _fill(result, operands)
            case "APPEND" | "APPENDS" | "ADDITEMS", [result, *items]:
                if isinstance(result, list):
                    result += items
            case "SETITEM" | "SETITEMS", [dict() as result, *items]:
                _fill(result, items)
            case "STACK_GLOBAL", [str(module), str(member)]:
                result = _named(module, member)
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX", [Record() as maker, tuple(arguments), *_]:
                result = self._make(maker, arguments)
            case "OBJ" | "INST", _:
                result = Record()
            case "BUILD", [result, state]:
                if isinstance(result, Record):
                    result.state = state
            case "BINPERSID", [reference]:
                result = self._persistent(reference)
            case _:
                raise ValueError(f"its pickle misuses {name}")
        self.stack.append(result)

    def _make(self, maker: Record, arguments: tuple[Any, ...]) -> Any:
        """Returns a record of a call, in place of making the call."""
        record = Record(maker.name, arguments)
        match maker.name, arguments:
            case "collections.OrderedDict", [list(pairs)]:  # as Python 2 wrote it
                self._count(len(pairs))
                _fill(record, [half for key, value in pairs for half in (key, value)])
        return self._convert(record)

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise ValueError(f"its pickle has over {_MOST_STEPS:,} instructions")


def _named(module: str, member: str) -> Record:
    return Record(f"{module[:_LONGEST_NAME]}.{member[:_LONGEST_NAME]}")


def _fill(mapping: dict[str, Any], items: list[Any]) -> None:
    """Adds alternating keys and values to a mapping. Only short strings are kept as keys."""
    for key, value in zip(items[::2], items[1::2], strict=False):
        if isinstance(key, str) and len(key) <= _LONGEST_NAME:
            mapping[key] = value
