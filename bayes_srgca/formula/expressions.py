"""Arithmetic on columns. Expressions are walked as trees and never run as Python."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_srgca.errors import InputError
from bayes_srgca.formula.tokens import Token, spell, tokenize

MAX_TOKENS = 300

# Each also takes complex numbers, which is how slopes in time are found (the complex step).
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "abs": lambda x: x * np.sign(np.real(x)),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "pnorm": ndtr,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


@dataclass(frozen=True)
class Expression:
    """Columns, numbers, ``+ - * / ^`` and the `FUNCTIONS`; anything else is an InputError."""

    text: str
    columns: tuple[str, ...] = field(init=False, compare=False)
    _tree: ast.expr = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        tree = _parse(tokenize(self.text))
        object.__setattr__(self, "_tree", tree)
        object.__setattr__(self, "columns", tuple(dict.fromkeys(self._check(tree))))

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is no more than a column."""
        return self._tree.id if isinstance(self._tree, ast.Name) else None

    @property
    def label(self) -> str:
        """The text to show: a plain column goes without its backticks."""
        return self.column or self.text

    def __call__(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate on arrays. An impossible value, such as log(0), comes back not finite."""
        with np.errstate(all="ignore"):
            return _evaluate(self._tree, columns)

    def _check(self, node: ast.expr) -> list[str]:
        """Refuse what is not arithmetic, and return the columns used."""
        match node:
            case ast.Name(id=name):
                return [name]
            case ast.Constant(value=float()):
                return []
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return self._check(operand)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return self._check(left) + self._check(right)
            case ast.Call(func=ast.Name(id=name)) if name not in FUNCTIONS:
                raise InputError(
                    f"{name}() cannot be used in {self.text!r}. The functions are "
                    f"{', '.join(FUNCTIONS)}; s() and C() stand only as whole terms."
                )
            case ast.Call(func=ast.Name(), args=[argument], keywords=[]):
                return self._check(argument)
        raise InputError(
            f"{self.text!r} is not arithmetic on columns. Use columns, numbers, + - * / ^ "
            f"and these functions of one argument: {', '.join(FUNCTIONS)}."
        )


def _parse(tokens: Sequence[Token]) -> ast.expr:
    if len(tokens) > MAX_TOKENS:
        raise InputError(f"An expression has {len(tokens)} parts; the limit is {MAX_TOKENS}.")
    # Python's parser sees only stand-ins, so a column may be called `yield` or `body weight`.
    words = [f"_{position}" if token.name else token.text for position, token in enumerate(tokens)]
    for position, token in enumerate(tokens):
        if token.kind == "number":
            words[position] = repr(min(float(token.text), 1e308))
        elif token.kind == "string":
            words[position] = "''"
    try:
        tree = ast.parse(" ".join(words).replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {spell(tokens)!r}. A column name with spaces goes in backticks."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = str(tokens[int(node.id[1:])].name)
    return tree


def _evaluate(node: Any, columns: Mapping[str, Any]) -> Any:
    match node:
        case ast.Name():
            return columns[node.id]
        case ast.Constant():
            return node.value
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_evaluate(node.operand, columns))
        case ast.BinOp():
            sides = _evaluate(node.left, columns), _evaluate(node.right, columns)
            return _OPERATORS[type(node.op)](*sides)
    return FUNCTIONS[node.func.id](_evaluate(node.args[0], columns))
