"""A matrix as people type it, print it or export it from a spreadsheet."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from costa.errors import CostaError

_DECIMAL = r"(?:\d++[.,]?\d*+|[.,]\d++)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_DECIMAL}(?:/[1-9]\d*)?|nan|inf|infinity)", re.IGNORECASE)
# Neither a spreadsheet's #N/A or #DIV/0!, nor the sign in 25%, starts a comment.
_COMMENT = re.compile(r'^\s*"?(?:%|sep=|```).*|(?:#(?!N/A|[A-Z/0]+[!?])|//|\s%\s*[^\W\d]).*')
_INNERMOST = re.compile(r"[\[{]([^\[\]{}]*)[\]}]")
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\x1a")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)

    @property
    def numeric(self) -> bool:
        return 0 < self.numbers == sum(map(bool, self.cells))


def parse_matrix(content: bytes) -> np.ndarray:
    """The (h, w) numbers in a text file. What could be read in two ways is refused, with its line."""
    text = "\n".join(_COMMENT.sub("", line) for line in _decode(content).splitlines())
    lines = _bracketed_lines(text) or _plain_lines(text)
    rows = [row for line, part in lines if any((row := _Row(line, _split(part))).cells)]
    rows = _without_labels(rows)
    _check_table(rows)
    _check_single(rows)
    _check_commas(rows, dict(lines))
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")  # Digits are the same in every code page.
    if "\0" in text:
        raise CostaError("it is not an image, .npy, .mat or text file")
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def _bracketed_lines(text: str) -> list[tuple[int, str]]:
    """The numbered rows of `[[1, 2], [3, 4]]` or `[1 2; 3 4]`, and none if the text is a plain table."""
    groups = [group for group in _INNERMOST.finditer(text) if _holds_number(group[1])]
    if not groups:
        return []
    start, end = groups[0].start(), groups[-1].end()
    outside = text[:start].splitlines()[:-1] + text[end:].splitlines()[1:]
    if any(_Row(0, _split(line)).numeric for line in outside):
        return []
    if len(groups) == 1:
        lines = enumerate(groups[0][1].split("\n"), 1 + text.count("\n", 0, start))
        return [(number, part.strip()) for number, line in lines for part in line.split(";")]
    if any(text[one.end() : other.start()].strip(" \t\n,;") for one, other in pairwise(groups)):
        raise CostaError("its brackets do not hold one whole 2-D array")
    breaks = (text.count("\n", *span) for span in pairwise([0, *(group.start() for group in groups)]))
    return [(1 + line, " ".join(group[1].split())) for line, group in zip(accumulate(breaks), groups, strict=True)]


def _holds_number(text: str) -> bool:
    return any(_NUMBER.fullmatch(word) for word in re.split(r"[\s,;\"']+", text))


def _plain_lines(text: str) -> list[tuple[int, str]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if lines and ";" in lines[-1][1]:
        # `1 2 1; 2 4 2` is MATLAB without its brackets.
        number, last = lines[-1]
        parts = [part for part in last.split(";") if part.strip()]
        alone = not any(_Row(0, _split(line)).numbers for _, line in lines[:-1])
        if alone and all(len(_split(part)) > 2 for part in parts):
            return [(number, part) for part in parts]
        if alone and len(parts) > 1 and all(re.fullmatch(r"\s*[1-9]\d*,\d+\s*", part) for part in parts):
            raise CostaError(f"line {number} may be one row or several; use decimal points or brackets")
    return lines


def _split(line: str) -> list[str]:
    line = line.strip(" ").rstrip("; ")
    if mark := next((mark for mark in ";|" if mark in line), None):
        cells = line.split(mark)
    elif re.search(r'"(?=[^"]*\d,\d)[^"]*+",|,"[-\d]++,\d', line):
        cells = re.findall(r'(?:^|,)((?:"[^"]*+"|[^,])*+)', " " + line)
    elif "," in line and not _spaces_separate(line):
        cells = line.split(",")
    else:
        # Tabs may only align columns. A missing value shows as a short row.
        cells = [""] * line.startswith("\t") + line.split()
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _spaces_separate(line: str) -> bool:
    """Whether the commas are decimal, as in `0,25 0,5`, and not separators, as in `0.25, 0.5`."""
    return bool(re.search(r"[^,\s]\s+[^,\s]", line)) and not re.search(r",\s|\s,", line)


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop titles, column names, an empty margin, and the row and column numbers of pandas and R."""
    first = next((index for index, row in enumerate(rows) if row.numeric), None)
    if first is None:
        damaged = [row for row in rows if row.numbers]
        if not damaged:
            raise CostaError("it holds no numbers")
        return damaged[-1:]
    # A line of mostly numbers is a damaged row, not a title.
    while first and _looks_like_data(rows[first - 1], len(rows[first].cells)):
        first -= 1
    header, rows = rows[first - 1] if first else None, rows[first:]
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [_Row(row.line, row.cells[margin:]) for row in rows]
    if len(rows) > 1 and _numbers_columns(rows[0], rows[1:]):
        header, rows = rows[0], rows[1:]
    if header and _counts([row.cells[0] for row in rows]) and len(rows) > 1:
        unnamed = not header.cells[0] or len(header.cells) == len(rows[0].cells) - 1 == len(rows)
        if unnamed:
            rows = [_Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _looks_like_data(row: _Row, width: int) -> bool:
    if len(row.cells) == width and (row.numbers or row.cells[0].startswith("#")):
        return True
    # A stray word may have kept the line from being split as the others were.
    words = _Row(row.line, re.split(r"[\s,]+", " ".join(row.cells)))
    return 2 * words.numbers > len(words.cells)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _numbers_columns(first: _Row, rest: list[_Row]) -> bool:
    if not first.cells[0]:
        return _counts(first.cells[1:]) and _counts([row.cells[0] for row in rest])
    if not (first.cells[0] == "0" and len(first.cells) > 2 and _counts(first.cells)):
        return False
    if len(rest) == len(first.cells):
        return True  # The rest is square.
    if any(not cell.isdigit() for row in rest for cell in row.cells):
        raise CostaError(f"line {first.line} may be column numbers; delete it, or write its 0 as 0.0")
    return False


def _check_table(rows: list[_Row]) -> None:
    for row in rows:
        for cell in row.cells:
            if not _NUMBER.fullmatch(cell):
                problem = f"{cell[:30]!r} is not a number" if cell else "a value is missing"
                raise CostaError(f"line {row.line}: {problem}")
        if len(row.cells) != len(rows[0].cells):
            raise CostaError(
                f"its rows differ in length: {len(rows[0].cells)} on line {rows[0].line}, "
                f"{len(row.cells)} on line {row.line}"
            )


def _check_single(rows: list[_Row]) -> None:
    """Refuse square blocks with a gap between them, which are several matrices and not one tall one."""
    side = len(rows[0].cells)
    gaps = [index for index in range(1, len(rows)) if rows[index].line > rows[index - 1].line + 1]
    if side > 1 and gaps and [*gaps, len(rows)] == list(range(side, len(rows) + 1, side)):
        raise CostaError(f"a second array starts on line {rows[side].line}; keep one in each file")


def _check_commas(rows: list[_Row], lines: dict[int, str]) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (grouped or any("." in cell for _, cell in cells)):
        line, cell = commas[0]
        raise CostaError(f"line {line}: the comma in {cell} is ambiguous; use decimal points only")
    if all(re.fullmatch(r"0,\d+", lines[row.line].strip()) for row in rows):
        raise CostaError(f"line {rows[0].line} may be one number or two; use decimal points")


def _value(cell: str) -> float:
    numerator, _, denominator = cell.lower().replace(",", ".").replace("d", "e").partition("/")
    return float(numerator) / float(denominator or 1)
