"""A table of numbers from a text file, in the forms in which spreadsheets save one."""

import codecs
import csv
import re
import warnings
from pathlib import Path

import numpy as np

Row = tuple[int, list[str]]  # a line's number, and its cells
_MARKS = {  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx, .ods and .xls files begin
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE)
_FAULT = re.compile(r"#\D.*|n/?a|nan|null|inf|-", re.IGNORECASE)  # stands where a number belongs
_FORMULA_ERROR = re.compile(r"#[^\s#]+[!?]|#N/?[A-Z]")  # no comment, though it begins like one
_UNSEEN = re.compile("[\u200b\u200e\u200f\ufeff\x1a\0]")
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_SUMS = re.compile(r"(grand )?(totals?|sum|summe|gesamt|somme|suma|mean|average)\W*", re.IGNORECASE)
_TIMES = re.compile(r"#|slot|step|index|time|timestamp|date|day|hour|week|t", re.IGNORECASE)


def read_table(path: Path) -> np.ndarray:
    """The numbers, without a title, a header, columns of labels, totals and blank lines.

    Raises:
        ValueError: A cell is not a number, or could be either of two. The message has its line.
    """
    lines = _UNSEEN.sub("", _decoded(path.read_bytes())).replace("\u2212", "-").splitlines()
    delimiter = _delimiter(lines)
    rows = _body(_cells(lines, delimiter))
    mark = _decimal_mark(rows, delimiter)
    return np.array([[_value(cell, mark, line) for cell in cells] for line, cells in rows])


def _decoded(data: bytes) -> str:
    if data.startswith(_WORKBOOKS):
        raise ValueError("it is a workbook or an archive. Save the sheet as CSV")
    for marks, encoding in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # only labels depend on the code page
        return data.decode("cp1252", errors="replace")


def _delimiter(lines: list[str]) -> str:
    """A comma comes after the others, since it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    for mark in "\t;|,":
        if 2 * sum(mark in line.strip() for line in bare) > len(bare):
            return mark
    return " "


def _cells(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold something."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            cells = [_GROUPING.sub("", cell.strip().lstrip("='").strip('"')) for cell in cells]
            if any(cells) and not (rows and _is_comment(cells[0])):
                rows.append((reader.line_num, [re.sub(r"\s+%$", "%", cell) for cell in cells]))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}") from None
    return rows


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(_NUMBER.fullmatch(x) or _FORMULA_ERROR.fullmatch(x)) for x in filled)
    return 2 * numbers >= len(filled) > 0 and not _is_comment(filled[0])


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not _FORMULA_ERROR.fullmatch(cell)


def _body(rows: list[Row]) -> list[Row]:
    """The rows and columns of counts."""
    data = [k for k, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not data:
        raise ValueError("it holds no row of numbers")
    body = [row for row in rows[data[0] : data[-1] + 1] if not any(map(_SUMS.fullmatch, row[1]))]
    width = max(len(cells) for _, cells in rows)
    body = [(line, cells + [""] * (width - len(cells))) for line, cells in body]
    header = [*rows[data[0] - 1][1], *[""] * width] if data[0] else None
    numbered = [cell for cell in body[0][1] if _NUMBER.fullmatch(cell)]
    if header is None and len(numbered) > 2 and _counts_up(numbered):
        warnings.warn(f"Line {body[0][0]} counts up, and was taken for a header.", stacklevel=1)
        header = body.pop(0)[1]

    kept: list[int] = []
    for k in range(width):
        column, title = [cells[k] for _, cells in body], header[k] if header else None
        labels = (
            not any(_NUMBER.fullmatch(cell) or _FAULT.fullmatch(cell) for cell in column)
            or all(re.fullmatch(r"\d\d?\.\d\d?\.(\d\d)?\d\d", cell) for cell in column)
            or bool(not kept and title and _TIMES.fullmatch(title))
        )
        if not (kept or labels) and len(column) > 2 and _counts_up(column):
            labels = True
            if title != "":
                warnings.warn(f"Column {k + 1} counts up, and was taken for labels.", stacklevel=1)
        if any(column) and not labels and not (title and _SUMS.fullmatch(title)):
            kept.append(k)
    # Notes may follow the table, but a row as wide as the others is one of it.
    wide = [row for row in rows[data[-1] + 1 :] if sum(map(bool, row[1])) >= max(len(kept), 2)]
    body += [(line, cells + [""] * width) for line, cells in wide]
    return [(line, [cells[k] for k in kept]) for line, cells in body]


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells number rows or columns, from 0 or 1."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    """The point or the comma, as the first cell that can be read only one way has it."""
    doubtful = None
    for line, cells in rows:
        for cell in filter(_NUMBER.fullmatch, cells):
            if not (marks := re.findall("[.,]", cell)):
                continue
            if marks.count(marks[-1]) > 1:  # it groups thousands
                return "." if marks[-1] == "," else ","
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?", cell):
                return marks[-1]
            doubtful = doubtful or (line, cell)
    if doubtful and delimiter not in ", ":
        raise ValueError(
            f"{doubtful[1]} in line {doubtful[0]} may hold thousands or decimals. Save the "
            "numbers without thousands separators, or with another number of decimals"
        )
    return "."


def _value(cell: str, mark: str, line: int) -> float:
    whole, _, decimals = cell.removesuffix("%").partition(mark)
    grouping = "," if mark == "." else "."
    grouped = re.fullmatch(rf"[+-]?\d{{1,3}}([{grouping}]\d\d\d?)*[{grouping}]\d{{3}}", whole)
    try:
        if not _NUMBER.fullmatch(cell) or (grouping in whole and not grouped):
            raise ValueError
        number = float(whole.replace(grouping, "") + (f".{decimals}" if decimals else ""))
    except ValueError:
        found = f"{cell!r:.40}, which is not a number" if cell else "an empty or missing cell"
        raise ValueError(f"line {line} has {found}. Write a count there, or 0") from None
    return number / 100 if cell.endswith("%") else number
