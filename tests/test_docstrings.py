"""What help() shows for every object in the API reference."""

import doctest
import inspect
import pkgutil
import re

import pytest

import hocsem
from tests.support import ROOT

REFERENCE = (ROOT / "docs/api.rst").read_text().partition(".. _api-pages:")[2]
PAGES = [f"hocsem.{name}" for name in re.findall(r"^   ~?([\w.]+)$", REFERENCE, re.MULTILINE)]
OBJECTS = {name: pkgutil.resolve_name(name) for name in PAGES}
CLASSES = {name: item for name, item in OBJECTS.items() if inspect.isclass(item)}
# The summary starts on the line of the quotes, and a longer text and examples are optional.
OPTIONAL = {"GL01", "ES01", "EX01"}


def members(kind):
    """The public members that hocsem defines, each with the class that defines it."""
    owners = [owner for owner in reversed(kind.__mro__) if owner.__module__.startswith("hocsem")]
    every = {name: (owner, item) for owner in owners for name, item in vars(owner).items()}
    return {name: found for name, found in every.items() if not name.startswith("_")}


CALLABLES = OBJECTS | {
    f"{owner.__module__}.{owner.__name__}.{name}": getattr(owner, name)
    for kind in CLASSES.values()
    for name, (owner, item) in members(kind).items()
    if inspect.isfunction(item) or isinstance(item, classmethod)
}
EXAMPLES = {name: item for name, item in CALLABLES.items() if ">>>" in (item.__doc__ or "")}


def test_the_reference_has_a_page_for_everything_that_is_exported():
    modules = hocsem, hocsem.datasets, hocsem.simulate
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    assert all(item in OBJECTS.values() for item in exported if callable(item))
    assert len(EXAMPLES) >= 25


@pytest.mark.parametrize("name", CALLABLES)
def test_docstrings_pass_numpydocs_validation(name):
    validate = pytest.importorskip("numpydoc.validate").validate
    made_by_hocsem = name in CLASSES and not hasattr(CLASSES[name], "fit")  # it takes no arguments
    allowed = OPTIONAL | ({"PR01"} if made_by_hocsem else set())
    assert [error for error in validate(name)["errors"] if error[0] not in allowed] == []


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_lists_its_attributes(name):
    kind = CLASSES[name]
    section = inspect.getdoc(kind).partition("Attributes\n----------\n")[2].partition("See Also")[0]
    listed = ", ".join(re.findall(r"^(\w.*) : ", section, re.MULTILINE)).split(", ")
    fields = [own for own in getattr(kind, "__dataclass_fields__", ()) if not own.startswith("_")]
    properties = [own for own, (_, item) in members(kind).items() if isinstance(item, property)]
    assert set(fields + properties) <= set(listed)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.filterwarnings("error::UserWarning")
def test_examples_print_what_is_shown(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(EXAMPLES[name]), {}, name, "", 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > outcome.failed == 0
