"""The text of ``correlation=``."""

from dataclasses import dataclass

from bayes_srgca.core.processes import PROCESSES
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.tokens import chunks, spell, split, tokenize

_OPTIONS = ("nugget", "clock", "lasting", "staged")
_TRUTHS = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}


@dataclass(frozen=True)
class CorrelationCall:
    """``process(x | subject, nugget=..., clock=..., lasting=..., staged=...)``."""

    process: str
    x: Expression
    subject: str
    nugget: bool = False
    clock: bool = False
    lasting: bool = False
    staged: bool = False


def parse_correlation(text: str) -> CorrelationCall:
    """Read the one call that `text` holds."""
    tokens = tokenize(text)
    unreadable = InputError(
        "correlation must name a process, its time and the subject, such as 'car1(age | id)' or "
        f"'matern(age | id, nugget=True, clock=True)'; got {text!r}."
    )
    if len(tokens) < 4 or len(list(chunks(tokens))) != 1 or tokens[1].text != "(":
        raise unreadable
    check_choice("The process in correlation", tokens[0].text, PROCESSES)
    first, *rest = split(tokens[2:-1], ",")
    sides = split(first[1:] if first and first[0].text == "~" else first, "|")
    if len(sides) != 2 or not sides[0] or len(sides[1]) != 1 or not sides[1][0].name:
        raise unreadable
    options: dict[str, bool] = {}
    for part in rest:
        if len(part) != 3 or part[1].text != "=" or part[0].text in options:
            raise unreadable
        check_choice(f"An argument of {tokens[0].text}()", part[0].text, _OPTIONS)
        if part[2].text not in _TRUTHS:
            raise InputError(f"{part[0].text} must be True or False, not {part[2].text}.")
        options[part[0].text] = _TRUTHS[part[2].text]
    x = Expression(spell(sides[0]))
    if len(x.columns) != 1:
        raise InputError(f"The time in correlation must use one column; {x.text} does not.")
    return CorrelationCall(tokens[0].text, x, sides[1][0].name, **options)
