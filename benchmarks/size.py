"""The size of the package and of the manual, and how many numbers were set by hand.

python -m benchmarks.size [CHECKOUT]
"""

import ast
import sys
from pathlib import Path


def _numbers(node: ast.AST) -> int:
    """Literals, but for those too plain to have been tuned: 0, 1 and 2."""
    literals = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return sum(type(value) in (int, float) and value not in (0, 1, 2) for value in literals)


def _named_constants(source: str) -> int:
    """The numbers that a module gives a name in capitals."""
    assignments = (node for node in ast.parse(source).body if isinstance(node, ast.Assign))
    return sum(_numbers(node.value) for node in assignments if ast.unparse(node.targets[0]).isupper())


def main(root: Path) -> None:
    print(f"{'':16}{'lines':>8}{'constants':>11}")
    total_lines = total_constants = 0
    for folder in (root / "costa", *sorted((root / "costa").glob("[a-z]*/"))):
        files = folder.glob("*.py") if folder.name == "costa" else folder.rglob("*.py")
        sources = [file.read_text(encoding="utf-8") for file in files]
        lines, constants = sum(source.count("\n") for source in sources), sum(map(_named_constants, sources))
        total_lines, total_constants = total_lines + lines, total_constants + constants
        print(f"{folder.name:16}{lines:8,}{constants:11,}")
    words = sum(len(page.read_text(encoding="utf-8").split()) for page in (root / "docs").glob("*.md"))
    print(f"{'all':16}{total_lines:8,}{total_constants:11,}\nThe manual has {words:,} words.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
