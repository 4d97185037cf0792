"""A matrix as people type it, print it or export it from a spreadsheet.

numpy.loadtxt would take the column and row numbers of pandas for taps, and knows no title, bracket or decimal comma.
"""

import csv
import json
import re
import unicodedata

import numpy as np

from costa.errors import CostaError

_NUMBER = re.compile(r"[-+]?(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[ed][-+]?\d+)?(?:/[1-9]\d*)?|nan|inf)", re.IGNORECASE)
# Neither a spreadsheet's #N/A or #DIV/0!, nor the sign in 25%, starts a comment.
_COMMENT = re.compile(r'^\s*"?(?:%|sep=|```).*|(?:#(?!N/A|[A-Z/0]+[!?])|//|\s%\s*[^\W\d]).*')
_BRACKETED = re.compile(r"[\[{]([^\[\]{}]*\d[^\[\]{}]*)[\]}]")
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\x1a")
# The cells of each line, by its number.
Rows = dict[int, list[str]]


def parse_matrix(content: bytes) -> np.ndarray:
    """The (h, w) numbers in a text file. What could be read in two ways is refused, with its line."""
    text = unicodedata.normalize("NFKC", content.decode(json.detect_encoding(content), "replace"))
    if "\0" in text:
        raise CostaError("it is not an image, .npy, .mat or text file")
    lines = _unbracketed([_COMMENT.sub("", line) for line in text.translate(_TYPOGRAPHY).splitlines()])
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), None)
    if last is None:
        raise CostaError("it holds no numbers")
    delimiter = _delimiter(last)
    rows = {number: cells for number, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}
    rows = _without_labels(rows)
    _check_table(rows)
    _check_unambiguous(rows, delimiter)
    return np.array([[_value(cell) for cell in cells] for cells in rows.values()])


def _unbracketed(lines: list[str]) -> list[str]:
    """A line for each row of `[[1, 2], [3, 4]]`, `[1 2; 3 4]` or `1 2 1; 2 4 2`. A plain table stays as it is."""
    before, *parts = _BRACKETED.split(text := "\n".join(lines))
    if not parts:
        alone = len([line for line in lines if re.search(r"\d", line)]) == 1
        if alone and re.fullmatch(r"(\s*[1-9]\d*,\d+\s*;)+\s*[1-9]\d*,\d+[;\s]*", text):
            raise CostaError("it may be one row or several; use decimal points or brackets")
        matlab = alone and re.search(r";\s*[^\s,;]+[ ,]+[^\s,;]+[ ,]+[^\s,;]", text)
        return re.split("[;\n]", text) if matlab else lines
    if any(map(_is_data, before.split("\n")[:-1] + parts[-1].split("\n")[1:])):  # The brackets are in a title.
        return lines
    if any(between.strip(" \t\n,;") for between in parts[1:-1:2]):
        raise CostaError("its brackets do not hold one whole 2-D array")
    nested = len(parts) > 2 or before.rstrip().endswith("[")
    rows = parts[::2] if nested else re.split(r";[ \t]*\n?|\n", parts[0])
    return [""] * before.count("\n") + [" ".join(row.split()).strip(",") for row in rows]


def _delimiter(line: str) -> str:
    """The commas of `0,25 0,5` are decimal."""
    line = line.strip().rstrip(";")
    decimal_commas = re.search(r"[^,\s] +[^,\s]", line) and not re.search(r", | ,", line)
    return next((mark for mark in ";|\t" if mark in line), "," if "," in line and not decimal_commas else " ")


def _cells(line: str, delimiter: str) -> list[str]:
    line = line if delimiter == ";" else line.rstrip("; ")
    line = " ".join(line.split()) if delimiter == " " else line
    return [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_data(line: str) -> bool:
    """A line of mostly numbers is a row, even if it is damaged."""
    words = re.findall(r"[^\s,;|\"]+", line)
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _without_labels(rows: Rows) -> Rows:
    """Without titles, column names, the row and column numbers of pandas and R, and an empty margin."""
    header, width = list[str](), len([*rows.values()][-1])
    for number, cells in list(rows.items())[:-1]:
        damaged = len(cells) == width and any(_NUMBER.fullmatch(cell) or cell[:1] == "#" for cell in cells)
        if damaged or _is_data(" ".join(cells)):
            break
        header = rows.pop(number)
    (number, first), *rest = rows.items()
    numbered = len(rest) > 0 and _counts([cells[0] for _, cells in rest])
    if numbered and not first[0] and _counts(first[1:]):
        header = rows.pop(number)
    elif first[0] == "0" and len(first) > 2 and _counts(first):
        if len(rest) == len(first):  # The rest is square.
            header = rows.pop(number)
        elif not all(cell.isdigit() for _, cells in rest for cell in cells):
            raise CostaError(f"line {number} may be column numbers; delete it, or write its 0 as 0.0")
    # R leaves out the name above its row numbers, and pandas leaves it empty.
    one_short = len(header) == width - 1 and (len(header) == len(rows) or all(name[-1:].isdigit() for name in header))
    if header and (one_short or not header[0]) and _counts([cells[0] for cells in rows.values()]):
        return {number: cells[1:] for number, cells in rows.items()}
    return _without_margin(rows, named=len(header) == width and all(header))


def _without_margin(rows: Rows, named: bool) -> Rows:
    """An empty outer column may have lost its values. It goes only if it has no name, and the shape speaks for it."""
    filled = [index for cells in rows.values() for index, cell in enumerate(cells) if cell]
    start, stop, height = min(filled), max(filled) + 1, len(rows)
    square_with_it = max(map(len, rows.values())) == height
    is_margin = not named and (stop - start == height or ((stop - start) % 2 == 1 and not square_with_it))
    return {number: cells[start:stop] for number, cells in rows.items()} if is_margin else rows


def _check_table(rows: Rows) -> None:
    (first, top), numbers = next(iter(rows.items())), list(rows)
    for number, cells in rows.items():
        if (bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
            missing = f"a value is missing in column {cells.index(bad) + 1}; fill it in, or delete its separator"
            raise CostaError(f"line {number}: {f'{bad[:30]!r} is not a number' if bad else missing}")
        if len(cells) != len(top):
            raise CostaError(f"its rows differ in length: {len(top)} on line {first}, {len(cells)} on line {number}")
    # Square blocks with a gap between them are several matrices, and not a tall one.
    gaps = [index for index in range(1, len(rows)) if numbers[index] > numbers[index - 1] + 1]
    if len(top) > 1 and gaps and [*gaps, len(rows)] == list(range(len(top), len(rows) + 1, len(top))):
        raise CostaError(f"a second array starts on line {numbers[len(top)]}; keep one in each file")


def _check_unambiguous(rows: Rows, delimiter: str) -> None:
    cells = [cell for row in rows.values() for cell in row]
    marked = {cell: number for number, row in rows.items() for cell in row if re.search("[.,]", cell)}
    commas, points = ([cell for cell in marked if mark in cell] for mark in ",.")
    grouped = marked and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
    # Where semicolons separate, a point may group thousands too.
    if (commas and points) or (grouped and (commas or (delimiter == ";" and any(map(str.isdigit, cells))))):
        cell = (commas or points)[0]
        raise CostaError(f"line {marked[cell]}: {cell} is ambiguous; use decimal points, and no thousands separators")
    if delimiter == "," and all(re.fullmatch(r"0,\d+", ",".join(row)) for row in rows.values()):
        raise CostaError(f"line {min(rows)} may be one number or two; use decimal points")


def _value(cell: str) -> float:
    numerator, _, denominator = cell.lower().replace(",", ".").replace("d", "e").partition("/")
    return float(numerator) / float(denominator or 1)
