"""Describes this checkout's public surface as JSON, so that it can be compared with a release's."""

import inspect

import gymnasium
from typer.main import get_command

import kais
import kais.gym
from kais.policies import catalogue
from kais.runtime import metrics
from kais_cli.main import build
from kais_dispatcher.causes import Cause


def surface():
    return {
        "commands": dict(_commands(get_command(build()), "kais")),
        "policies": {name: list(parts) for name, parts in catalogue.PRESETS.items()},
        "parts": {
            "dispatch": dict.fromkeys(catalogue.DISPATCH),
            "orchestrate": dict.fromkeys(catalogue.ORCHESTRATE),
            "dequeue": dict.fromkeys(catalogue.DEQUEUE),
        },
        "causes": {cause.word: f"{cause.code.name} {cause.status}" for cause in Cause},
        "metrics": dict(_metrics()),
        "python": {name: _member(getattr(kais, name)) for name in kais.__all__},
        "gym": {name: _member(getattr(kais.gym, name)) for name in kais.gym.__all__},
        "environments": dict.fromkeys(name for name in gymnasium.registry if name.startswith("kais/")),
    }


def missing(released, current, path=""):
    """Lists what `current` has lost or changed. A dict may gain keys, and a list may gain items at its end."""
    if isinstance(released, list) and isinstance(current, list):
        released, current = dict(enumerate(released)), dict(enumerate(current))
    if not (isinstance(released, dict) and isinstance(current, dict)):
        return [] if released == current else [f"{path} was {released!r}, and is {current!r}"]
    return [
        fault
        for key, value in released.items()
        for fault in (missing(value, current[key], f"{path}/{key}") if key in current else [f"{path}/{key} is gone"])
    ]


def _commands(command, words):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    yield (
        words,
        {
            "arguments": [f"{each.metavar}" for each in arguments],
            "flags": {flag: _takes(each) for each in options for flag in (*each.opts, *each.secondary_opts)},
        },
    )
    for name, each in getattr(command, "commands", {}).items():
        yield from _commands(each, f"{words} {name}")


def _takes(option):
    return "no value" if option.is_flag else "values" if option.multiple else "a value"


def _metrics():
    for each in vars(metrics).values():
        if hasattr(each, "_labelnames"):
            [family] = each.collect()
            name = family.name + ("_total" if family.type == "counter" else "")
            yield name, {"type": family.type, "labels": dict.fromkeys(each._labelnames)}


def _member(member):
    """A constant is described by its value, and a class or a function by the way it is called."""
    if isinstance(member, int):
        return member
    if isinstance(member, type) and issubclass(member, int):
        return {each.name: each.value for each in member}
    if isinstance(member, type) and issubclass(member, Exception):
        return dict.fromkeys(base.__name__ for base in member.__mro__)
    parameters = inspect.signature(member).parameters.values()
    return {
        "positional": [_parameter(each) for each in parameters if each.kind != each.KEYWORD_ONLY],
        "keyword": {each.name: _parameter(each) for each in parameters if each.kind == each.KEYWORD_ONLY},
    }


def _parameter(parameter):
    return parameter.name if parameter.default is parameter.empty else f"{parameter.name}={parameter.default!r}"
