"""The instructions of the interpreter, for those who write its programs without loading LLVM."""

import enum

FIELDS = 6


class Op(enum.IntEnum):
    """An instruction is six 64-bit words: one of these, the registers d, a, b and c, and a real w.

    A program has two parts, each with an END: one that runs once, and one that runs at each step.
    """

    END = 0
    SET = enum.auto()
    ADD = enum.auto()
    MIN = enum.auto()
    MAX = enum.auto()
    PRODUCT = enum.auto()
    IF = enum.auto()
    #: d = w, and a = b, in the episodes where b > a.
    RECORD = enum.auto()
    CLIP = enum.auto()
    ROUND = enum.auto()
    TEST = enum.auto()
