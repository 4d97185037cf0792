import argparse
import ast
from importlib import import_module
from pathlib import Path


def suites() -> dict[str, str]:
    """Each module that defines `measure`, with its docstring's first line. Parsed, since importing takes seconds."""
    found = {}
    for file in sorted(Path(__file__).parent.glob("*.py")):
        module = ast.parse(file.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "measure" for node in module.body):
            found[file.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def main() -> None:
    known = suites()
    listing = "\n".join(f"  {name:<16}{summary}" for name, summary in known.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", nargs="?", default="anchor", choices=known)
    for name, value, target in import_module(f"benchmarks.{parser.parse_args().suite}").measure():
        print(f"{name:<66}{value:>9.2f}   {target}", flush=True)


main()
