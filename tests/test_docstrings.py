"""The examples in the docstrings of the public names run, and print what they show."""

import doctest
import inspect
import re
from types import ModuleType

import pytest
import torch

import tensorextrap as tx

PUBLIC = {
    f"{package.__name__.replace('tensorextrap', 'tx')}.{name}": getattr(package, name)
    for package in [tx, *(getattr(tx, name) for name in tx._LAZY)]
    for name in package.__all__
    if not isinstance(getattr(package, name), ModuleType)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert ">>>" in PUBLIC[name].__doc__
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
            runner.run(example)
    assert runner.failures == 0


@pytest.mark.parametrize("name", [name for name, it in PUBLIC.items() if inspect.isfunction(it)])
def test_a_function_describes_each_parameter(name):
    text, parameters = PUBLIC[name].__doc__, inspect.signature(PUBLIC[name]).parameters
    described = " ".join(re.findall(r"^ {4}([*\w, ]+?)(?: :.*)?$", text, re.MULTILINE))
    assert set(parameters) <= set(re.findall(r"\w+", described))
