"""Finding the header among a file's first rows."""

from collections.abc import Sequence


def header_row(rows: Sequence[Sequence[str]]) -> int | None:
    """The first row that is about as full as the table is wide. Titles and notes above it have few cells."""
    filled = [[k for k, cell in enumerate(row) if cell.strip()] for row in rows]
    widths = sorted(cells[-1] + 1 for cells in filled if cells)
    if not widths:
        return None
    width, fullest = widths[len(widths) // 2], sorted(len(cells) for cells in filled if cells)[len(widths) * 3 // 4]
    return next(
        k for k, cells in enumerate(filled) if len(cells) > 0.6 * fullest and cells[-1] + 1 >= min(width, fullest)
    )


def names_in(row: Sequence[str]) -> list[str]:
    """A header's names, without the empty ones at its end."""
    names = [cell.strip() for cell in row]
    while names and not names[-1]:
        names.pop()
    return names
