"""The syntax of a Blackbird script: variables, arrays, loops and operations.

Blackbird writes its expressions as Python does. They are parsed with `ast` and worked out node by
node, so nothing in a script is ever run.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trapctl.errors import InputError, located

MAX_OPERATIONS = 100_000
"""As many as a program may have steps. It also ends a loop that would run for hours."""

_TYPE = r"(?:int|float|complex|bool|str)"
_METADATA = re.compile(r"(?:name|version|target)\s+[^\s|(].*")
_ARRAY = re.compile(rf"{_TYPE}\s+array\s+(\w+)\s*(?:\[[\d\s,]*])?\s*=")
_VARIABLE = re.compile(rf"{_TYPE}\s+(\w+)\s*=\s*(.+)")
_LOOP = re.compile(rf"for\s+{_TYPE}\s+(\w+)\s+in\s+(.+)")
_OPERATION = re.compile(r"(\w+)\s*(\(.*\))?\s*\|\s*(.+)")
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_ANGLES = [f"{arc}{f}{h}" for arc in ("", "arc") for f in ("sin", "cos", "tan") for h in ("", "h")]
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", *_ANGLES)}

_Line = tuple[int, str]
"""A line's number, and its text without any comment."""


@dataclass(frozen=True)
class ScriptLine:
    """One line such as `BSgate(pi/4, 0) | [0, 1]`, with its arguments worked out."""

    line: int
    name: str
    arguments: str
    """As written. They are worked out only once the operation is known to be playable."""
    variables: dict[str, Any]
    modes: tuple[int, ...]

    def values(self) -> tuple[list[Any], dict[str, Any]]:
        """The positional and the named arguments."""
        call = _parsed(f"call{self.arguments or '()'}")
        if not isinstance(call, ast.Call):
            raise InputError(f"cannot read the arguments {self.arguments}.")
        named = {str(key.arg): _checked(key.value, self.variables) for key in call.keywords}
        return [_checked(argument, self.variables) for argument in call.args], named


def operations_in(script: str) -> list[ScriptLine]:
    """The operations of a `script` in order of time, with its loops unrolled."""
    numbered = enumerate((text.partition("#")[0].rstrip() for text in script.splitlines()), 1)
    found: list[ScriptLine] = []
    for operation in _block([line for line in numbered if line[1]], {"pi": np.pi}):
        if len(found) == MAX_OPERATIONS:
            raise InputError(f"the script has more than {MAX_OPERATIONS:,} operations.")
        found.append(operation)
    return found


def _block(lines: list[_Line], variables: dict[str, Any]) -> Iterator[ScriptLine]:
    """Read `lines`. An array's rows and a loop's body are the deeper lines that follow it."""
    place = 0
    while place < len(lines):
        (number, indented), place = lines[place], place + 1
        text, start = indented.strip(), place
        array, loop = _ARRAY.fullmatch(text), _LOOP.fullmatch(text)
        while (array or loop) and place < len(lines) and _depth(lines[place][1]) > _depth(indented):
            place += 1
        body, values = lines[start:place], []
        with located(f"line {number}"):
            if array:
                variables = variables | {array[1]: _array(body, variables)}
            elif loop:
                values = _loop_values(loop[2], variables)
            elif match := _VARIABLE.fullmatch(text):
                variables = variables | {match[1]: _value(match[2], variables)}
            elif match := _OPERATION.fullmatch(text):
                modes = _whole_numbers(_value(match[3], variables), "modes")
                yield ScriptLine(number, match[1], match[2] or "", variables, modes)
            elif not _METADATA.fullmatch(text):
                raise InputError(_unreadable(text))
        for value in values:
            assert loop is not None
            yield from _block(body, variables | {loop[1]: value})


def _unreadable(text: str) -> str:
    if text.split()[0] in ("include", "type"):
        return f"`{text}` cannot be played. Write the circuit out as plain operations."
    return f"cannot read `{text}`. An operation is written as in `BSgate(pi/4, 0) | [0, 1]`."


def _depth(text: str) -> int:
    return len(text.expandtabs(4)) - len(text.expandtabs(4).lstrip())


def _array(rows: list[_Line], variables: dict[str, Any]) -> Any:
    values = [_value(f"[{text.strip()}]", variables) for _, text in rows]
    if len({len(row) for row in values}) != 1:
        raise InputError("an array needs indented rows of equal length below it.")
    return np.array(values)


def _loop_values(text: str, variables: dict[str, Any]) -> list[Any]:
    """The values of a list, or of a range first:end or first:end:stride, which omits the end."""
    if ":" not in text:
        return list(np.ravel(_value(text, variables)).tolist())
    bounds = _whole_numbers([_value(part, variables) for part in text.split(":")], "a range")
    if len(bounds) > 3 or bounds[2:] == (0,) or bounds[1] > MAX_OPERATIONS:
        raise InputError(f"write a range as first:end:stride, with an end below {MAX_OPERATIONS}.")
    return list(range(*bounds))


def _whole_numbers(value: Any, what: str) -> tuple[int, ...]:
    numbers = np.ravel(value)
    if (
        not len(numbers)
        or numbers.dtype.kind not in "if"
        or ((numbers % 1 != 0) | (numbers < 0)).any()
    ):
        raise InputError(f"{what} must be given as whole numbers from 0, not as {value}.")
    return tuple(int(number) for number in numbers)


def _parsed(text: str) -> ast.expr:
    if template := re.search(r"\{\s*\w+\s*}", text):
        raise InputError(f"{template[0]} is a free parameter of a template. Give it a value.")
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read the expression `{text.removeprefix('call')}`.") from None


def _value(text: str, variables: dict[str, Any]) -> Any:
    return _checked(_parsed(text), variables)


def _checked(node: ast.expr, variables: dict[str, Any]) -> Any:
    """The value of `node`, with any failure of its arithmetic as an error for the user."""
    try:
        with np.errstate(all="raise", under="ignore"):
            return _evaluated(node, variables)
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"cannot work out the expression: {error}.") from None


def _variable(name: str, variables: dict[str, Any]) -> Any:
    if name in variables:
        return variables[name]
    if re.fullmatch(r"q\d+", name):
        raise InputError(f"{name} feeds a measurement forward, which no waveform can do.")
    raise InputError(f"{name} is not defined.")


def _evaluated(node: ast.expr, variables: dict[str, Any]) -> Any:
    def number(child: ast.expr) -> Any:
        return np.asarray(_evaluated(child, variables)) * 1.0

    match node:
        case ast.Constant():
            return node.value
        case ast.Name():
            return _variable(node.id, variables)
        case ast.List() | ast.Tuple():
            return [_evaluated(entry, variables) for entry in node.elts]
        case ast.Subscript():
            return np.ravel(number(node.value))[int(number(node.slice))]
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](number(node.operand))
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](number(node.left), number(node.right))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](number(argument))
    raise InputError(f"`{ast.unparse(node)}` is not an expression of Blackbird.")
