"""Read a CSV file as people and spreadsheets save it: with a title, empty rows, any separator, or decimal commas."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxswarm.analysis.sources.column_names import COUNTS, LAYOUTS, NUMBERS, column_name

_SEPARATORS = ",;\t|"
_MOST_LINES_ABOVE = 1000  # the header
_OTHER_MARK = {".": ",", ",": "."}
_SIGN = r"[-+\N{MINUS SIGN}]?"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_GROUP_MARKS = {mark: re.compile(f"[{other}{_SPACES}]") for mark, other in _OTHER_MARK.items()}
# By decimal mark, a number that may have marks between its thousands.
_NUMBERS = {
    mark: re.compile(rf"{_SIGN}(?=\D?\d)(\d*|[1-9]\d?\d?({group.pattern}\d{{3}})+)([{mark}]\d*)?([eE]{_SIGN}\d+)?")
    for mark, group in _GROUP_MARKS.items()
}


def read_csv(path: Path) -> pd.DataFrame:
    """Return a file's fields as text, indexed by row as a spreadsheet counts them. Numbers get a decimal point."""
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, row {line}: this is not UTF-8. Save the file as CSV in that encoding") from None
    lines = io.StringIO(text, newline=None).readlines()
    above, separator = _find_header(lines, path)
    reader = csv.reader(lines[above:], delimiter=separator, skipinitialspace=True, strict=True)
    try:
        header = next(reader)
        # Files that were joined end to end repeat the header.
        rows = {number: row for number, row in enumerate(reader, above + 2) if "".join(row).strip() and row != header}
    except csv.Error as error:
        raise ValueError(f"{path}, row {above + reader.line_num}: {error}. Check its quotation marks") from None
    width = max(place for place, name in enumerate(header, 1) if name.strip())
    for number, row in rows.items():
        if len(row) < width or "".join(row[width:]).strip():
            if len(row) < width:
                fix = "Complete the row, or delete it if it is a note"
            else:
                fix = f"A label or a number that holds {separator!r} needs quotation marks"
            raise ValueError(
                f"{path}, row {number}: there are {len(row)} fields, and the header has {width}: "
                f"{', '.join(header[:width])}. {fix}"
            )
    frame = pd.DataFrame([row[:width] for row in rows.values()], list(rows), header[:width], dtype=object)
    return _with_decimal_points(frame, separator, path)


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """Return the index of the first line that names the most of our columns, and its separator."""
    most = 0
    found = None
    for (index, line), separator in itertools.product(enumerate(lines[:_MOST_LINES_ABOVE]), _SEPARATORS):
        fields = line.split(separator)
        count = len({column_name(field.replace('"', "")) for field in fields} - {None})
        if count > most and len(fields) > 1:
            most = count
            found = index, separator
    if found is None:
        raise ValueError(f"{path} has no row of column names, separated by commas, semicolons or tabs. {LAYOUTS}")
    return found


def _with_decimal_points(frame: pd.DataFrame, separator: str, path: Path) -> pd.DataFrame:
    """Return a file's fields with their numbers as Python writes them. Raise for one that could be two numbers.

    A number such as 0,5 shows its decimal mark. One such as 1,234 takes that of its column, or else of the file.
    """
    names = [column_name(header) for header in frame.columns]
    columns = [[field.strip() for field in column] for _, column in frame.items()]
    marks = [
        {field: _possible_marks(field) for field in dict.fromkeys(column)} if name in NUMBERS or name is None else {}
        for name, column in zip(names, columns, strict=True)
    ]
    numbers = [item for name, own in zip(names, marks, strict=True) if name in NUMBERS for item in own.items()]
    in_file = _shown_marks(numbers)
    has_groups = any(len(possible) == 1 and _OTHER_MARK[possible] in field for field, possible in numbers)
    for place, (name, column, own) in enumerate(zip(names, columns, marks, strict=True)):
        if name is None and (in_file != {","} or not all(own[field] for field in own if field)):
            continue  # it is no setting with decimal commas
        plain = {}
        shown = _shown_marks(own.items()) or in_file
        for field, possible in own.items():
            if len(possible) == 2 and (found := "," if "," in field else "." if "." in field else ""):
                possible = _likely_mark(found, shown, name, separator, has_groups)
                if not possible and name is not None:
                    raise ValueError(
                        f"{path}, row {frame.index[column.index(field)]}, column {name}: {field!r} could have decimals "
                        "or a mark between its thousands. Write all numbers with a decimal point and no such marks"
                    )
            if possible:
                plain[field] = _GROUP_MARKS[possible[0]].sub("", field).replace(",", ".")
        frame.isetitem(place, pd.Series([plain.get(field, field) for field in column], frame.index, dtype=object))
    return frame


def _possible_marks(field: str) -> str:
    """Return the decimal marks with which a field is a number: none, one or both."""
    return "".join(mark for mark, number in _NUMBERS.items() if number.fullmatch(field))


def _shown_marks(numbers: Iterable[tuple[str, str]]) -> set[str]:
    """Return the decimal marks that some fields must have, given the `_possible_marks` of each."""
    return {possible for _, possible in numbers if len(possible) == 1}


def _likely_mark(found: str, shown: set[str], column: str | None, separator: str, has_groups: bool) -> str:
    """Return the decimal mark of a number such as 1,234 or 1.234, in which a mark was `found`, or "" if it is unclear.

    `shown` are the marks of the numbers about it, and `has_groups` says that one has both, as 1,234.5 has.
    """
    other = _OTHER_MARK[found]
    is_european = separator == ";"  # spreadsheets separate so where the comma is the decimal mark
    if shown == {other}:
        return other if column in COUNTS or has_groups else ""
    if shown == {found}:
        return "" if column == "nfev" and is_european and found == "." else found
    if column in COUNTS and (found == "," or is_european):
        return other
    return found if not shown and (found == "." or is_european) else ""
