"""Results as text, Markdown, LaTeX, figures and an HTML page."""

from pathlib import Path

#: The formats of tables and of stored numbers, and the endings that stand for them.
TABLE_FORMATS = ("text", "markdown", "latex", "latex-fragment")
FORMATS = (*TABLE_FORMATS, "csv", "json")
ENDINGS = {".md": "markdown", ".tex": "latex", ".csv": "csv", ".json": "json"}


def format_for(chosen: str | None, path: Path | None) -> str:
    """The format asked for, else the one that the output's ending stands for, else text."""
    return chosen or ENDINGS.get(path.suffix.lower() if path else "", "text")
