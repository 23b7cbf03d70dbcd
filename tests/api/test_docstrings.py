"""The API reference is made from docstrings, so they must cover everything that is public."""

import dataclasses
import inspect
import re

import pytest

import glam_spark

# Users call these classes. They get the others from a function or a method.
CONSTRUCTED = {"Glam", "Logit", "LatentClass", "RouteChoice"}
SECTIONS = {"Args", "Attributes", "Returns", "Raises", "Warns", "Examples"}


def public():
    for name in sorted({*glam_spark.__all__} - {"InputError", "__version__"}):
        yield pytest.param(found := getattr(glam_spark, name), id=name)
        for key, member in inspect.getmembers(found) if inspect.isclass(found) else ():
            function = member.fget if isinstance(member, property) else member
            if not key.startswith("_") and callable(function):
                yield pytest.param(function, id=f"{name}.{key}")


def faults(thing):
    """List what a docstring lacks, or has that the code does not."""
    first, _, rest = inspect.cleandoc(thing.__doc__ or "").partition("\n\n")
    sections = dict(re.findall(r"^(\w+):\n((?:(?: {4}.*)?\n)+)", rest + "\n", re.M))
    expected = {"Args": [], "Attributes": []}
    if dataclasses.is_dataclass(thing):
        expected["Attributes"] = [field.name for field in dataclasses.fields(thing)]
    elif not inspect.isclass(thing) or thing.__name__ in CONSTRUCTED:
        expected["Args"] = [name for name in inspect.signature(thing).parameters if name != "self"]
    found = sorted(sections.keys() - SECTIONS)
    if "\n" in first or not first.endswith("."):
        found.append("first line")
    for section, names in expected.items():
        if re.findall(r"^ {4}\**(\w+): \S", sections.get(section, ""), re.M) != names:
            found.append(section)
    returns = not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None
    if returns != bool(sections.get("Returns", "").strip()):
        found.append("Returns")
    return found


@pytest.mark.parametrize("thing", list(public()))
def test_every_parameter_and_result_is_documented(thing):
    assert faults(thing) == []


def test_the_check_finds_what_is_missing():
    def add(a, b) -> int:
        """Add two numbers.

        Args:
            a: One of them.
        """

    assert faults(add) == ["Args", "Returns"]
    assert "first line" in faults(lambda: None)
