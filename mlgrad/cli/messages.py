"""Wording that the command's error messages share."""

import difflib
from collections.abc import Iterable
from importlib.util import find_spec

from mlgrad.errors import InputError


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A question that names the nearest known word, with a space after it; empty if none is near."""
    known = list(known)
    last_part = word.rpartition(".")[2]
    misplaced = [name for name in known if name.rpartition(".")[2] == last_part]
    nearest = difflib.get_close_matches(word, known, n=1, cutoff=0.85) or misplaced
    nearest = nearest or difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return f"Did you mean '{nearest[0]}'? " if nearest else ""


def suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    return f"{did_you_mean(word, choices)}Choose one of: {', '.join(choices)}"


def first_line(error: object) -> str:
    return str(error).partition("\n")[0]


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise InputError(
                f"{purpose} needs the '{extra}' extra: run `pip install '.[{extra}]'` in mlgrad's checkout"
            )
