"""The options for reading a table, which model files and the command share with `read_table`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

from bayes_srgca.errors import InputError, check_choice, check_count, check_text
from bayes_srgca.files.cells import Cell
from bayes_srgca.files.dates import ORDERS, UNITS
from bayes_srgca.files.source import MAX_CELLS
from bayes_srgca.files.wide import read_measures


@dataclass
class ReadOptions:
    """The keyword arguments of `read_table`, checked."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    skip: Sequence[int] = ()
    missing: Sequence[str | float] = ()
    codes: Sequence[str] = ()
    wide: Mapping[str, str] | None = None
    gestational: Sequence[str] = ()
    age_from: Sequence[str] = ()
    age_unit: str = "days"
    date_order: str | None = None

    def __post_init__(self) -> None:
        for name in ("sheet", "encoding", "separator"):
            if (text := getattr(self, name)) is not None:
                check_text(name, text, "text")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"encoding cannot be {self.encoding!r}. Give a name such as 'utf-8' or 'cp1252'."
            ) from None
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.header is not None:
            self.header = check_count("header", self.header, 1, MAX_CELLS)
        lines = _listed("skip", self.skip)
        self.skip = [check_count("A line in skip", line, 1, MAX_CELLS) for line in lines]
        self.missing = _listed("missing", self.missing)
        if not all(isinstance(code, Cell) for code in self.missing):
            raise InputError(f"missing must list texts and numbers, not {self.missing!r}.")
        for name in ("codes", "gestational", "age_from"):
            setattr(self, name, list(dict.fromkeys(map(str, _listed(name, getattr(self, name))))))
        self.measures = [] if self.wide is None else read_measures(self.wide)
        if len(self.age_from) not in (0, 2):
            raise InputError(
                f"age_from must name two columns, of birth and of visit, not {self.age_from!r}."
            )
        check_choice("age_unit", self.age_unit, UNITS)
        if self.date_order is not None:
            check_choice("date_order", self.date_order, ORDERS)
        if not self.age_from and (self.age_unit != "days" or self.date_order):
            raise InputError("age_unit and date_order need age_from, the two columns of dates.")


#: The options' names.
OPTIONS = tuple(field.name for field in fields(ReadOptions))


def _listed(name: str, values: object) -> list:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, such as [{values!r}], not {values!r}.")
    return list(values)
