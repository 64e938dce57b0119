"""Columns that are named in text."""


def name_or_position(text: str) -> str | int:
    """A number is still tried as a name first."""
    return int(text) if text.isascii() and text.isdigit() and str(int(text)) == text else text
