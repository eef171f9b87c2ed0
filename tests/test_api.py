"""The public names are those of docs/reference/api.md, and each describes its parameters."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import trapctl

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
MODULES = dict(re.findall(r"^\| `(trapctl[\w.]*)` \| (.*) \|$", PAGE, re.MULTILINE))


def public(module):
    own = (name for name, x in vars(module).items() if inspect.getmodule(x) is module)
    names = getattr(module, "__all__", [name for name in own if not name.startswith("_")])
    return {name: getattr(module, name) for name in names}


def written_here(function):
    function = inspect.unwrap(getattr(function, "__func__", function))
    ours = inspect.isfunction(function) and function.__module__.startswith("trapctl")
    return ours and function.__code__.co_filename.endswith(".py")


def callables(name, thing):
    """Each name, function and docstring. A class's docstring describes its `__init__`."""
    if written_here(thing):
        yield name, thing, thing.__doc__
    elif inspect.isclass(thing):
        if written_here(thing.__init__):
            yield name, thing.__init__, thing.__doc__
        for key in dir(thing):
            if not key.startswith("_") and written_here(inspect.getattr_static(thing, key, None)):
                method = getattr(thing, key)
                yield f"{name}.{key}", method, inspect.getdoc(method)


@pytest.mark.parametrize("module", MODULES)
def test_the_page_lists_what_a_module_exports(module):
    exported = getattr(import_module(module), "__all__", ())
    listed = set(re.findall(r"`(\w+)`", MODULES[module]))
    assert set(exported) <= listed
    assert all(hasattr(import_module(module), name) for name in listed)


@pytest.mark.parametrize("module", MODULES)
def test_every_public_function_describes_its_parameters(module):
    wrong = []
    for exported in public(import_module(module)).items():
        for name, function, text in callables(*exported):
            taken = set(inspect.signature(function).parameters) - {"self"}
            section = re.search(r"Args:\n(.*?)(\n\n|\Z)", inspect.cleandoc(text or ""), re.DOTALL)
            described = re.findall(r"^    \**(\w+): \S", section[1] if section else "", re.M)
            if not text or set(described) != taken:
                wrong.append(name)
    assert wrong == []


def test_the_check_reaches_functions_methods_and_constructors():
    exported = public(import_module("trapctl_sim")) | public(trapctl)
    found = {name for item in exported.items() for name, _, _ in callables(*item)}
    assert found >= {"dry_run", "Program.load", "SimulatedDevice", "SimulatedDevice.upload"}


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {trapctl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)
    assert newest[1] == trapctl.__version__
