"""The example studies. The wheel carries the repository's `examples/` folder here; a clone has it at its root."""

import itertools
from pathlib import Path


def examples() -> dict[str, Path]:
    here = Path(__file__).parent
    folder = here / "studies" if (here / "studies").is_dir() else here.parents[2] / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def description(example: Path) -> str:
    """The first sentence of the comment that opens the file."""
    comment = itertools.takewhile(lambda line: line.startswith("#"), example.read_text("utf-8").splitlines())
    return " ".join(line.lstrip("# ") for line in comment).partition(". ")[0].rstrip(".")
