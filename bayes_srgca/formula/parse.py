"""Read a model formula into terms.

formulaic does the algebra of ``+ - * / : ^``, on stand-in names. It never sees the user's text, and
so cannot evaluate any of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from bayes_srgca.errors import InputError
from bayes_srgca.formula.expressions import FUNCTIONS, Expression
from bayes_srgca.formula.spline_call import (
    AUTO_MEAN,
    AUTO_SHAPE,
    AUTO_SIGMA,
    AUTO_TAILS,
    AutoSize,
    SplineCall,
    read_spline_call,
)
from bayes_srgca.formula.tokens import Token, chunks, quote, spell, split, tokenize

MAX_TERMS = 500
MAX_OPERATORS = 200


@dataclass(frozen=True)
class AsCategory:
    """``C(column)``, or R's ``factor(column)``."""

    column: str


Atom = Expression | AsCategory | SplineCall
#: Each term is a product of atoms; the empty product is the intercept.
Products = tuple[tuple[Atom, ...], ...]


class RandomTerm(NamedTuple):
    """``(products | column)``. The column ``a:b`` is the combinations of two."""

    products: Products
    column: str


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of ``response ~ fixed + (random | subject) + groups``."""

    response: str
    transform: str
    shift: float
    fixed: Products
    random: Products
    subject: str | None
    groups: tuple[RandomTerm, ...] = ()

    @property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        """The subject's term, if there is one, and then the others."""
        return (RandomTerm(self.random, str(self.subject)),) * bool(self.random) + self.groups


def parse_formula(text: str) -> ParsedFormula:
    """Read the formula of the mean."""
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise InputError(f"A formula has the form 'response ~ terms'; got {text!r}.")
    fixed: list[Token] = []
    random: list[RandomTerm] = []
    for part in split(sides[1], "+"):
        first, *rest = list(chunks(part)) or [[]]
        bars = [bar for bar in ("|", "||") if len(split(first[1:-1], bar)) == 2]
        if bars and first[0].text == "(":
            effects, group = split(first[1:-1], bars[0])
            random += _random_terms(effects, group, correlated=bars[0] == "|")
            if rest and rest[0][0].text != "-":
                raise InputError(f"Add {spell(first)} to the formula with +, as a term of its own.")
            fixed += part[len(first) :]
        else:
            fixed += [Token("symbol", "+"), *part] if fixed else part
    products, subject = random[0] if random else ((), None)
    response, groups = _response(sides[0]), tuple(random[1:])
    return ParsedFormula(*response, _products(fixed), products, subject, groups)


def parse_sigma(text: str) -> tuple[SplineCall | None, Products]:
    """Read the formula of σ: its first spline, if it has one, and the terms added to its log."""
    if () not in (products := _one_sided(text, AUTO_SIGMA)):
        raise InputError(
            f"sigma must be '1', one s(...) such as \"s(age, 'increasing')\", or a sum of terms "
            f"with an intercept and no random effect; got {text!r}."
        )
    alone = [each[0] for each in products if len(each) == 1]
    call = next((atom for atom in alone if isinstance(atom, SplineCall)), None)
    spanned: list[tuple[Atom, ...]] = [()] if call is None else [(), (call,)]
    if call is not None and call.by:
        spanned += [(AsCategory(call.by),), (Expression(quote(call.by)),)]
    return call, tuple(each for each in products if each not in spanned)


def parse_shape(name: str, text: str, even: bool = False) -> Products:
    """Read the terms of a family's curve. As in σ, by= gives each level a whole curve.

    If `even`, a learnt roughness is the same all along it.
    """
    if not (products := _one_sided(text, AUTO_TAILS if even else AUTO_SHAPE)):
        raise InputError(
            f"{name} takes terms with no response and no random effect, such as '1' or "
            f"\"s(age, 'free', df='auto')\"; got {text!r}."
        )
    groups = [a.by for product in products for a in product if isinstance(a, SplineCall) and a.by]
    intercept = [product for product in products if not product]
    return tuple(dict.fromkeys([*intercept, *((AsCategory(by),) for by in groups), *products]))


def with_spline_options(
    text: str, df: int | None = None, degree: int | None = None, index: str | None = None
) -> str:
    """Rewrite every ``s()`` with another df or degree.

    With an `index`, the text is σ's. Only its first ``s()`` then changes, and gets that index.
    """
    done: list[SplineCall] = []

    def rewrite(tokens: Sequence[Token]) -> list[Token]:
        rewritten = []
        for chunk in chunks(tokens):
            if _calls(chunk, "s") and (index is None or not done):
                call = read_spline_call(chunk, AUTO_MEAN if index is None else AUTO_SIGMA)
                call = call.resized(df, degree)
                if index is not None and index != call.x.text:
                    # Listed knots and a boundary are in the units of the old index.
                    rule = call.knots if isinstance(call.knots, str) else None
                    size = call.df if df is None else df
                    call = replace(call, x=Expression(index), df=size, knots=rule, boundary=None)
                chunk = tokenize(call.text)
                done.append(call)
            elif chunk[0].text == "(":
                chunk = [chunk[0], *rewrite(chunk[1:-1]), chunk[-1]]
            rewritten += chunk
        return rewritten

    return spell(rewrite(tokenize(text)))


def _one_sided(text: str, auto: AutoSize) -> Products:
    """Read terms, perhaps after R's ``~``. With a response or a random effect, there are none."""
    tokens = tokenize(text)
    tokens = tokens[1:] if tokens and tokens[0].text == "~" else tokens
    plain = tokens and not any(token.text in ("~", "|", "||") for token in tokens)
    return _products(tokens, auto) if plain else ()


def _calls(chunk: Sequence[Token], *names: str) -> bool:
    return len(chunk) > 2 and chunk[0].text in names and chunk[1].text == "("


def _response(tokens: Sequence[Token]) -> tuple[str, str, float]:
    """Return the column, its transform, and the number that is added before that."""
    if len(tokens) == 1 and tokens[0].name:
        return tokens[0].name, "identity", 0.0
    if (
        _calls(tokens, "log", "log10", "log2", "log1p", "sqrt", "logit")
        and len(list(chunks(tokens))) == 1
    ):
        transform, shift = ("log", 1.0) if tokens[0].text == "log1p" else (tokens[0].text, 0.0)
        match [(token.name, token.text, token.kind) for token in tokens[2:-1]]:
            case [(str(column), _, _)]:
                return column, transform, shift
            case [(str(column), _, _), (_, "+" | "-" as sign, _), (_, number, "number")] | [
                (_, number, "number"),
                (_, "+" as sign, _),
                (str(column), _, _),
            ] if float(number) < 1e100 and transform != "logit":
                return column, transform, shift + float(sign + number)
    hint = (
        "Compute any other response as a column first."
        if len(tokens) > 1 and tokens[1].text == "(" and tokens[0].text in FUNCTIONS
        else "A name with spaces or signs goes in backticks; compute arithmetic as a column first."
    )
    raise InputError(
        "The response must be a column, log(column) or sqrt(column), or one such as log10(y), "
        f"log(y + 1) or logit(y), not {spell(tokens)!r}. {hint}"
    )


def _random_terms(
    effects: Sequence[Token], group: Sequence[Token], correlated: bool
) -> list[RandomTerm]:
    """Read one bracket. As in lme4, ``a/b`` is a and a:b, and ``||`` gives each effect a term."""
    levels = [split(level, ":") for level in split(group, "/")]
    if not all(len(part) == 1 and part[0].name for level in levels for part in level):
        raise InputError(
            f"After | comes a column of groups, or columns joined by : or /, not {spell(group)!r}."
        )
    if not effects:
        raise InputError(f"Name the random effects before |, as in (1 | {spell(group)}).")
    products = _products(effects)
    if any(isinstance(atom, SplineCall) for product in products for atom in product):
        raise InputError("s() cannot be a random effect. Use plain terms, as in (age | id).")
    names = [":".join(str(part[0].name) for part in level) for level in levels]
    columns = [":".join(names[: depth + 1]) for depth in range(len(names))]
    parts = [products] if correlated else [(each,) for each in products]
    return [RandomTerm(part, column) for column in columns for part in parts]


def _products(tokens: Sequence[Token], auto: AutoSize = AUTO_MEAN) -> Products:
    atoms: dict[Atom, str] = {}
    words = _stand_ins(tokens, atoms, auto)
    if len(words) > 2 * MAX_OPERATORS:
        raise InputError(f"The formula has more than {MAX_OPERATORS} operators.")
    by_name = {name: atom for atom, name in atoms.items()}
    text = " ".join(words) or "1"
    try:
        if _max_terms(DefaultFormulaParser().get_ast(text)) > MAX_TERMS:
            raise InputError(
                f"The formula can expand to more than {MAX_TERMS} terms, and the limit is as many "
                "columns. Cross fewer terms."
            )
        terms = [[factor.expr for factor in term.factors] for term in Formula(text)]  # type: ignore[abstract, attr-defined]
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError, StopIteration):  # its answers to stray signs
        raise InputError(
            f"Cannot read the terms {spell(tokens)!r}. Join terms with + - * : / ^, put arithmetic "
            "inside I(), and put a column name with spaces in backticks."
        ) from None
    products = tuple(tuple(by_name[name] for name in term if name != "1") for term in terms)
    if not products:
        raise InputError(f"{spell(tokens)!r} leaves no term. Keep at least the intercept, 1.")
    return products


def _stand_ins(tokens: Sequence[Token], atoms: dict[Atom, str], auto: AutoSize) -> list[str]:
    words: list[str] = []
    for chunk in chunks(tokens):
        first = chunk[0]
        power = bool(words) and words[-1] in ("^", "**")
        if first.name:
            words.append(atoms.setdefault(_atom(chunk, auto), f"a{len(atoms)}"))
        elif first.text == "(" and not power:
            words += ["(", *_stand_ins(chunk[1:-1], atoms, auto), ")"]
        elif power:
            if words[-2:-1] != [")"] or first.text not in list("123456789"):
                raise InputError(
                    "In a formula, ^ crosses terms, as in (a + b)^2. For a power write I(x^2)."
                )
            words.append(first.text)
        elif first.text in ("0", "1", "+", "-", "*", "/", ":", "^", "**"):
            words.append(first.text)
        elif first.text in ("|", "||"):
            raise InputError(
                "Write random effects as an added term in brackets with one bar, as in "
                "y ~ age + (age | id)."
            )
        else:
            raise InputError(f"{spell(chunk)!r} is not a term. Put arithmetic inside I().")
    return words


def _atom(chunk: Sequence[Token], auto: AutoSize) -> Atom:
    if _calls(chunk, "s"):
        return read_spline_call(chunk, auto)
    if _calls(chunk, "C", "factor"):
        if len(chunk) != 4 or not chunk[2].name:
            raise InputError(f"{chunk[0].text}() takes one column and no more; got {spell(chunk)}.")
        return AsCategory(chunk[2].name)
    expression = Expression(quote(str(chunk[0].name)) if len(chunk) == 1 else spell(chunk))
    if not expression.columns:
        raise InputError(f"The term {expression.text} uses no column.")
    return expression


def _max_terms(node: Any) -> float:
    """Bound the work of expanding formulaic's tree, without expanding it."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [min(_max_terms(argument), MAX_TERMS + 1) for argument in node.args]
    match node.operator.symbol:
        case ":":
            return math.prod(sizes)
        case "*":
            return math.prod(sizes) + sum(sizes)
        case "^" | "**":
            return sizes[0] ** int(node.args[1].token)
    return sum(sizes)
