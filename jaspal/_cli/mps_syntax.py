"""Check the text of an MPS or QPS file, and rewrite it in a normalised form for HiGHS.

HiGHS interprets the model, but its reader guesses the layout and skips what it does not know. So it
can misread a file without an error, for example if a right-hand-side set has the name of a row. The
normalised text has free format, upper-case keywords and generated names that cannot clash.

As in the MPS format, a row is a constraint or an objective, and a column is a variable.
"""

import itertools
import math
import re
from collections.abc import Callable
from typing import TypeAlias

from jaspal._cli.files import BadInput

Split: TypeAlias = Callable[[str], list[str]]  # a function from a line to its fields

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
# The start and end of each field in a line of fixed format, as the bounds of a slice.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_INTEGER_MESSAGE = "the file has integer variables, and jaspal solves continuous problems only"


def _split_fixed(line: str) -> list[str]:
    """The fields of a line in fixed format."""
    gaps = (line[end:start] for (_, end), (start, _) in itertools.pairwise(_FIELDS))
    if "".join(gaps).strip() or line[:1].strip():
        raise BadInput("the fields are not in their columns")
    return [field for start, end in _FIELDS if (field := line[start:end].strip())]


def _split_tabbed(line: str) -> list[str]:
    """The fields of a line in which tabs separate the fields."""
    return [field.strip() for field in line.split("\t") if field.strip()]


def _number(text: str, finite: bool = True) -> str:
    """Normalise a number, which may have Fortran's exponent D. Infinity is written as 1e30."""
    try:
        value = float(re.sub("[dD]", "e", text).replace("_", "?"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or (finite and math.isinf(value)):
        raise BadInput(f"expected a finite number, found {text[:40]!r}")
    return repr(max(-1e30, min(value, 1e30)))


class _Rewriter:
    """Reads a file line by line, with one way to split fields, and collects the normalised text."""

    def __init__(self) -> None:
        self.rows: dict[str, str] = {}  # the generated name of each row, by its name in the file
        self.kinds: dict[str, str] = {}  # N, E, L or G, by generated name; omits the objective
        self.columns: dict[str, int] = {}  # the index of each column, by its name in the file
        self.objective: str | None = None  # the name of the objective row in the file
        self.sense = "MIN"
        self.first_set: dict[str, str] = {}  # the first set's name in RHS, RANGES and BOUNDS
        self.lines: dict[str, dict[object, str]] = {}  # normalised lines, by section and entry
        self.line_number = self.objective_line = 0
        self.error_line: int | None = None  # the line at fault, if it is not the last that was read

    def read(self, lines: list[str], split: Split) -> None:
        section = None
        for self.line_number, line in enumerate(lines, 1):
            words = line.split()
            if not words or line.startswith("*"):
                continue
            if words[0].startswith("*") and not any(
                self.looks_like_data(section, line, splitter) for splitter in (split, str.split)
            ):
                continue
            # A word that begins with `$` may open a comment, unless it is the name of a declared
            # row or column.
            starts = [
                m.start() for m in re.finditer(r"(?<!\S)\$\S*", line) if self.is_undeclared(m[0])
            ]
            section = self.read_line(section, line, starts, split)
            if section == "ENDATA":
                break
        if self.objective is not None and self.objective not in self.rows:
            self.error_line = self.objective_line
            raise BadInput(f"OBJNAME names {self.objective[:40]!r}, which is not in ROWS")

    def is_undeclared(self, name: str) -> bool:
        return name not in self.rows and name not in self.columns

    def looks_like_data(self, section: str | None, line: str, split: Split) -> bool:
        """Whether an indented line whose first word begins with `*` is data, and not a comment."""
        try:
            fields = split(line)
            number = _number(fields[2], finite=False) if fields[2:] else None
        except BadInput:
            return False
        is_data = section in ("COLUMNS", "RHS", "RANGES", *_QUADRATIC)
        if is_data and fields[0] in self.rows and len(fields) > 1:
            return True
        return is_data and bool(number) and (fields[0] != "*" or not self.is_undeclared(fields[1]))

    def read_line(
        self, section: str | None, line: str, comments: list[int], split: Split
    ) -> str | None:
        """Read a section header or a line of data, and return the section of the next line.

        `comments` holds the positions at which a `$` comment may start. A line of data is tried
        whole, and then cut at each of those positions, until it can be read.
        """
        words = line[: comments[0] if comments else None].split()
        keyword = words[0].upper() if words else ""
        known = keyword in (*_SECTIONS, *_QUADRATIC, *_UNSUPPORTED)
        is_header = len(words) == 1 or (len(words) == 2 and not line[0].isspace())
        if known and (is_header or (section is None and keyword in _SECTIONS[:3])):
            if keyword == "OBJNAME" and len(words) == 1 and len(line.split()) == 2:
                words = line.split()
            return self.open_section(keyword, " ".join(words[1:]))
        if section in ("OBJSENSE", "OBJNAME"):
            name = line.split() if section == "OBJNAME" and len(line.split()) == 1 else words
            return self.open_section(section, " ".join(name))
        if section in (None, "NAME") and words:
            raise BadInput(f"expected a section such as ROWS, found {line.strip()[:40]!r}")
        errors: list[BadInput] = []
        for end in (None, *comments):
            try:
                if section not in (None, "NAME") and line[:end].strip():
                    self.add(str(section), split(line[:end]))
                elif errors and not line[end:].startswith(("$ ", "$\t")) and line.strip() != "$":
                    continue  # The `$` begins a column's name, so the earlier error stands.
                return section
            except BadInput as error:
                errors.append(error)
        raise errors[-1]

    def open_section(self, section: str, argument: str) -> str:
        """Handle a section header and its argument. Return the section's normalised name."""
        if section in _UNSUPPORTED:
            raise BadInput(f"{_UNSUPPORTED[section]} ({section}) are not supported")
        if section == "OBJSENSE" and argument:
            self.sense = argument.upper()[:3]
            if self.sense not in ("MIN", "MAX"):
                raise BadInput(f"OBJSENSE must be MIN or MAX, not {argument!r}")
        if section == "OBJNAME" and self.rows:
            raise BadInput("OBJNAME must come before ROWS")
        if section == "OBJNAME" and argument:
            self.objective, self.objective_line = argument, self.line_number
        if section == "QSECTION" and argument not in ("", self.objective):
            raise BadInput("quadratic constraints (QSECTION) are not supported")
        return "QUADOBJ" if section == "QSECTION" else section

    def add(self, section: str, fields: list[str]) -> None:
        """Record one line of data of a section."""
        if section == "ROWS":
            self.add_row(fields)
        elif section == "COLUMNS":
            if any(field.upper().strip("'\"") == "INTORG" for field in fields[1:]):
                raise BadInput(_INTEGER_MESSAGE)
            pairs = self.pairs(fields[1:], finite=True)
            column = self.columns.setdefault(fields[0], len(self.columns))
            for row, value in pairs:
                self.store(section, (column, row), f" C{column} {row} {value}")
        elif section in ("RHS", "RANGES"):
            named = len(fields) % 2
            pairs = self.pairs(fields[named:], finite=False)
            for row, value in pairs if self.is_first_set(section, fields[:named]) else ():
                self.store(section, row, f" SET {row} {value}")
        elif section == "BOUNDS":
            self.add_bound(fields[0].upper(), fields[1:])
        elif len(fields) in (3, 5):
            i, *others = map(self.column, [fields[0], *fields[1::2]])
            for j, value in zip(others, list(map(_number, fields[2::2])), strict=True):
                key = (i, j) if section == "QMATRIX" else (min(i, j), max(i, j))
                self.store(section, key, f" C{key[0]} C{key[1]} {value}")
        else:
            raise BadInput("expected two column names and a number")

    def add_row(self, fields: list[str]) -> None:
        """Declare a row. The objective is the row that OBJNAME names, or the first of type N."""
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise BadInput("expected a row type (N, E, L or G) and a name")
        kind, name = fields[0].upper(), fields[1]
        if name in self.rows:
            raise BadInput(f"the row {name!r} is declared twice")
        if kind != "N" and self.objective == name:
            raise BadInput(f"OBJNAME names {name!r}, which is not a row of type N")
        if kind == "N" and self.objective in (None, name):
            self.objective, self.rows[name] = name, "COST"
        else:
            self.rows[name] = f"R{len(self.rows)}"
            self.kinds[self.rows[name]] = kind

    def add_bound(self, kind: str, fields: list[str]) -> None:
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            raise BadInput(_INTEGER_MESSAGE)
        value = ""
        if kind in ("UP", "LO", "FX") and len(fields) in (2, 3):
            value = _number(fields.pop(), finite=False)
        elif kind not in ("FR", "MI", "PL") or len(fields) not in (1, 2, 3):
            raise BadInput("expected a bound type, a column name and, for UP, LO or FX, a number")
        elif len(fields) == 3 or (len(fields) == 2 and fields[1] not in self.columns):
            fields.pop()  # Drop the value, which FR, MI and PL ignore.
        column = self.column(fields[-1])
        if not self.is_first_set("BOUNDS", fields[:-1]):
            return
        # A later bound replaces an earlier one; HiGHS would keep the earlier.
        bounds = self.lines.setdefault("BOUNDS", {})
        # By convention, a negative upper bound removes the default lower bound of 0.
        if kind == "UP" and float(value) < 0:
            bounds.setdefault((column, "LO"), f" LO SET C{column} -1e30")
        for side, infinite, kinds in (("LO", "-1e30", "FX FR MI"), ("UP", "1e30", "FX FR PL")):
            if kind == side or kind in kinds:
                bounds[column, side] = f" {side} SET C{column} {value or infinite}"

    def column(self, name: str) -> int:
        if name not in self.columns:
            raise BadInput(f"the column {name[:40]!r} is not in COLUMNS")
        return self.columns[name]

    def pairs(self, fields: list[str], finite: bool) -> list[tuple[str, str]]:
        """The generated row names and normalised numbers of one or two (row, number) pairs."""
        if len(fields) not in (2, 4):
            raise BadInput("expected one or two pairs of a row name and a number")
        for name in fields[::2]:
            if name not in self.rows:
                raise BadInput(f"the row {name[:40]!r} is not in ROWS")
        rows = (self.rows[name] for name in fields[::2])
        return list(zip(rows, (_number(text, finite) for text in fields[1::2]), strict=True))

    def is_first_set(self, section: str, names: list[str]) -> bool:
        """Whether a line belongs to the first set of its section. Any later set is ignored."""
        return not names or self.first_set.setdefault(section, names[0]) == names[0]

    def store(self, section: str, key: object, line: str) -> None:
        """Store a normalised line under its key, and refuse a duplicate entry."""
        if key in self.lines.setdefault(section, {}):
            raise BadInput(f"an entry of {section} is given twice")
        self.lines[section][key] = line

    def text(self) -> str:
        out = ["NAME", "OBJSENSE", f" {self.sense}", "ROWS", " N COST"]
        out += [f" {kind} {row}" for row, kind in self.kinds.items()]
        for section in ("COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX"):
            lines = self.lines.get(section, {})
            # A right-hand side of a free row would be taken for the objective's constant.
            kept = (key for key in lines if self.kinds.get(str(key)) != "N")
            out += [section] * bool(lines) + [lines[key] for key in sorted(kept)]  # type: ignore[type-var]
        return "\n".join([*out, "ENDATA", ""])


def rewrite(text: str) -> tuple[str, list[str]]:
    """The normalised text, and the original names of the columns in order.

    Free format, fixed format and tab-separated fields are tried in turn. If all of them fail, the
    error comes from the attempt that read furthest.
    """
    lines = re.split(r"\r\n?|\n", text.replace("\x1a", ""))
    if not text.strip():
        raise BadInput("the file is empty")
    if not re.search(r"(?im)(^|\r)[^\S\r\n]*ENDATA\b", text):
        raise BadInput("the file has no ENDATA line: it is truncated, or not an MPS or QPS file")
    failures = []
    # Only the fixed layout, or one with tabs, allows spaces in names.
    for split in (str.split, lambda line: _split_fixed(line.expandtabs()), _split_tabbed):
        rewriter = _Rewriter()
        try:
            rewriter.read(lines, split)
        except BadInput as error:
            failures.append(
                (rewriter.line_number, rewriter.error_line or rewriter.line_number, error)
            )
        else:
            if not rewriter.columns:
                raise BadInput("the file has no COLUMNS")
            return rewriter.text(), list(rewriter.columns)
    _, line_number, failure = max(failures, key=lambda failure: failure[0])
    raise BadInput(f"line {line_number}: {failure}")
