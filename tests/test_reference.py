"""The reference is complete, and each work that is cited is in the bibliography."""

import dataclasses
import functools
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxvine as jv
from jaxvine.core.module import internal_members

ROOT = Path(__file__).parents[1]


def listed():
    """The functions and classes that the reference names, or whose module it names."""
    page = (ROOT / "docs" / "api.md").read_text()
    for path in re.findall(r"^::: (\S+)\n(?!.*members: false)", page, re.M):
        found = pkgutil.resolve_name(path)
        if not inspect.ismodule(found):
            yield path, found
            continue
        own = [k for k, v in vars(found).items() if inspect.getmodule(v) is found and k[0] != "_"]
        for name in getattr(found, "__all__", own):
            yield f"{path}.{name}", getattr(found, name)


def section(text, title):
    """The lines under a heading such as `Args:`."""
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", text, re.M)
    return found[1] if found else ""


def faults(function, text, *, has_result=True):
    """What `text`, as the docstring of `function`, leaves out or makes up."""
    signature = inspect.signature(function)
    taken = [name for name in signature.parameters if name not in ("self", "cls")]
    entry = re.compile(r"^    \*{0,2}(\w+):", re.M)
    arguments, attributes = (
        entry.findall(section(text, title)) for title in ("Args", "Attributes")
    )
    described = arguments + attributes
    found = [f"lacks {name}" for name in taken if name[0] != "_" and name not in described]
    found += [f"has no argument {name}" for name in arguments if name not in taken]
    has_result &= signature.return_annotation not in (None, "None")
    if has_result and not (section(text, "Returns") or section(text, "Yields")):
        found.append("lacks Returns")
    return found


def faults_of_class(cls):
    """Those of its constructor, if users call that, and of the methods that jaxvine gives it."""
    text, found = inspect.getdoc(cls) or "", {}
    is_ours = inspect.isfunction(cls.__init__) and cls.__init__.__module__.startswith("jaxvine")
    if (is_ours or dataclasses.is_dataclass(cls)) and not cls.__name__.startswith("Abstract"):
        found["__init__"] = faults(cls.__init__, text, has_result=False)
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        is_hidden = name[0] == "_" or name.startswith("tree_") or name in internal_members(cls)
        if is_hidden or not owner.__module__.startswith("jaxvine"):
            continue
        member = getattr(cls, name, None)
        if isinstance(member, property | functools.cached_property):
            found[name] = [] if inspect.getdoc(member) else ["lacks a docstring"]
        elif inspect.isroutine(member) and member.__module__.startswith("jaxvine"):
            found[name] = faults(member, inspect.getdoc(member) or "")
    return [f"{name} {fault}" for name, own in found.items() for fault in own]


@pytest.mark.parametrize(("path", "found"), [pytest.param(*x, id=x[0]) for x in listed()])
def test_arguments_and_results_are_described(path, found):
    assert found.__doc__
    is_class = inspect.isclass(found)
    missing = faults_of_class(found) if is_class else faults(found, inspect.getdoc(found))
    assert not missing, f"{path}: {'; '.join(missing)}"


def test_that_check_finds_faults():
    def function(a, b) -> int: ...

    text = "One line.\n\nArgs:\n    a: The first.\n    c: Gone.\n"
    assert faults(function, text) == ["lacks b", "has no argument c", "lacks Returns"]


BIBLIOGRAPHY = ROOT / "docs" / "bibliography.md"
CITATION = re.compile(
    r"([A-Z][\w'-]+(?: and [A-Z]\w+| et al\.)?)(?:, | \()((?:19|20)\d\d[ab]?)[),;]"
)


def citations(text):
    """Authors and years. The credit of the penguins names all three authors."""
    text = re.sub(r"\s*\n\s*(# )?", " ", text).replace(
        "Gorman, Williams and Fraser", "Gorman et al."
    )
    return set(CITATION.findall(text))


def test_the_bibliography_lists_what_is_cited_and_no_more():
    patterns = "README.md", "docs/**/*.md", "jaxvine/**/*.py", "examples/*.py", "benchmarks/*.py"
    paths = {path for pattern in patterns for path in ROOT.glob(pattern)} - {BIBLIOGRAPHY}
    cited = {found for path in paths for found in citations(path.read_text("utf-8"))}
    assert cited == citations(BIBLIOGRAPHY.read_text("utf-8"))


def test_the_citation_file_names_this_version_and_no_person():
    text = (ROOT / "CITATION.cff").read_text()
    assert f"\nversion: {jv.__version__}\n" in text and "-names:" not in text
