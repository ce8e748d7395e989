"""What commands print."""

import click


def show(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    for label, text in rows.items():
        click.echo(f"{label:<{width}}  {printable(text)}")


def printable(text: str) -> str:
    """One line, in which text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
