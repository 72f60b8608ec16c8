"""Programs depend on what public_api.txt lists: add to it, and never take from it."""

import inspect
import re
from pathlib import Path

import pytest

import control_bilinear as cb

HERE = Path(__file__).parent


def public():
    for name in cb.__all__:
        item = getattr(cb, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
            continue
        yield name, item
        for member, value in inspect.getmembers(item, inspect.isfunction):
            if value.__module__.startswith(cb.__name__) and not member.startswith("_"):
                yield f"{name}.{member}", value


def describe(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return f": {item.__base__.__name__}"
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_names_and_signatures():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert [name + describe(item) for name, item in public()] == pinned


RELEASED = {
    line for path in HERE.glob("saved/api_v*.txt") for line in path.read_text().splitlines()
}


@pytest.mark.parametrize("line", sorted(RELEASED))
def test_released_calls_keep_working(line):
    """Each released argument keeps its kind, default and place, and each new one is optional."""
    name, signature = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    item = dict(public())[name]
    if signature.startswith(":"):
        assert signature[2:] in [base.__name__ for base in item.__mro__]
        return
    new = list(inspect.signature(item).parameters.values())
    for place, old in enumerate(
        inspect.signature(eval(f"lambda {signature[1:-1]}: 0")).parameters.values()
    ):
        same = next(p for p in new if p.name == old.name)
        assert same.kind == old.kind
        assert old.default in (old.empty, same.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or new.index(same) == place
    added = [p for p in new if not re.search(rf"\b{p.name}\b", signature)]
    assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)


def test_everything_public_is_documented():
    reference = (Path(__file__).parents[1] / "docs/api.rst").read_text()
    for name, item in public():
        assert "." in name or f":: {name}\n" in reference
        assert describe(item).startswith(":") or ">>>" in item.__doc__, name
