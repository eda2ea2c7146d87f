"""`help()` describes every parameter of the public interface and shows an example, and the examples run."""

import doctest
import inspect
import re

import pytest
from prefect import Flow

import fadcm
from fadcm.settings import Settings
from fadcm_flows import cli, flows

# Examples that fit a log, start Prefect or need a finished run. Only their syntax is checked.
SLOW = re.compile(r"flows\..*|estimate|run|reproduce|synthesize|Result.*|Reranker\..*")


def public_objects():
    for name in fadcm.__all__:
        value = getattr(fadcm, name)
        if callable(value):
            yield name, value
        if inspect.isclass(value):
            for member in vars(value):
                if not member.startswith("_") and inspect.isroutine(method := getattr(value, member)):
                    yield f"{name}.{member}", method
    yield "Settings", Settings
    for name, value in vars(flows).items():
        if isinstance(value, Flow):
            yield f"flows.{name}", value.fn


PUBLIC = {name: value for name, value in public_objects() if ".model_" not in name}  # not Pydantic's


def own_docstring(name):
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def described(name):
    sections = re.findall(r"^(?:Args|Keyword Args|Attributes):\n((?: .*\n)+)", own_docstring(name), re.M)
    return set(re.findall(r"^    \**(\w+): \S", "".join(sections), re.M))


def parameters(value):
    if value is fadcm.InputError:
        return set()
    names = getattr(value, "model_fields", None) or inspect.signature(value).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def test_classes_methods_and_flows_are_all_found():
    assert {"World", "World.load", "World.simulate", "Policy.learn", "compare", "flows.run"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described_and_there_is_an_example(name):
    assert parameters(PUBLIC[name]) - described(name) == set()
    examples = doctest.DocTestParser().get_examples(own_docstring(name).partition("\nExample:\n")[2])
    assert examples
    for example in examples:
        compile(example.source, name, "exec")


@pytest.mark.parametrize("name", ["estimate", "run", "evaluate", "reproduce"])
def test_a_function_describes_the_settings_that_its_command_takes(name):
    flags = set(inspect.signature(getattr(cli, name)).parameters)
    assert described(name) & set(Settings.model_fields) == flags & set(Settings.model_fields)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not SLOW.fullmatch(name)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(own_docstring(name), {}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
