"""Programs depend on what public_api.txt lists: add to it, and never take from it."""

import inspect
from pathlib import Path

import control_bilinear as cb


def public():
    for name in cb.__all__:
        item = getattr(cb, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{member}", getattr(item, member)) for member in item.__all__)
            continue
        yield name, item
        for member, value in vars(item).items():
            if inspect.isfunction(value) and not member.startswith("_"):
                yield f"{name}.{member}", value


def describe(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return f": {item.__base__.__name__}"
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_names_and_signatures():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert [name + describe(item) for name, item in public()] == pinned


def test_everything_public_is_documented():
    reference = (Path(__file__).parents[1] / "docs/api.rst").read_text()
    for name, item in public():
        assert "." in name or f":: {name}\n" in reference
        assert describe(item).startswith(":") or ">>>" in item.__doc__, name
