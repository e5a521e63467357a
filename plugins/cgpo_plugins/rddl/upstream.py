"""pyRDDLGym's parser and lifted model, without the rest of pyRDDLGym.

Importing the package loads pygame, gymnasium and pyplot, takes over a second and switches
Matplotlib's backend. The parser needs none of that.
"""

import contextlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import attrs

from cgpo_framework import InputError

_PACKAGE = "pyRDDLGym"


@attrs.frozen
class Upstream:
    """The PLY parser, the reserved words, and the classes that hold a parsed problem."""

    parser: Any
    lexer: Any
    rddl: Any
    non_fluents: Any
    lifted_model: Any


@contextlib.contextmanager
def _bare_package() -> Iterator[None]:
    """Make submodules importable without running the package, and leave no trace afterwards."""
    if _PACKAGE in sys.modules:
        yield
        return
    spec = importlib.util.find_spec(_PACKAGE)
    if spec is None:
        raise InputError("Reading RDDL needs pyRDDLGym. Run `pip install pyRDDLGym`.")
    sys.modules[_PACKAGE] = importlib.util.module_from_spec(spec)
    try:
        yield
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]:
            del sys.modules[name]


@cache
def upstream() -> Upstream:
    """Build the parser, once and in silence."""
    from ply import yacc

    with _bare_package():
        module = importlib.import_module(f"{_PACKAGE}.core.parser.parser")
        model = importlib.import_module(f"{_PACKAGE}.core.compiler.model")
        parser = module.RDDLParser()
        parser.fake_nonfluents_block = lambda instance: None  # `source` sorts the blocks out
        parser.build(debug=False, write_tables=False, errorlog=yacc.NullLogger())
    return Upstream(
        parser._parser, parser.lexer._lexer, module.RDDL, module.NonFluents, model.RDDLLiftedModel
    )
