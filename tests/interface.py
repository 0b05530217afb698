"""Describing the public interface, so that a release's description can be kept and compared."""

import inspect
import json
import re

import sensitivity
import spotinv_jax


def _members(name, thing):
    yield name, thing
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if not member.startswith("_") and member != "of":
            yield f"{name}.{member}", value


def signatures():
    """Each public name's parameters, as "kind name" with its default if that is plain."""

    def describe(parameter):
        default = parameter.default
        shown = "" if default is parameter.empty else f"={default!r}"
        shown = re.sub(r" at 0x[0-9a-f]+", "", shown)  # an address differs in every process
        return f"{parameter.kind.name} {parameter.name}{shown}"

    found = {}
    for module in (spotinv_jax, spotinv_jax.paper, sensitivity, sensitivity.plots):
        for public in module.__all__:
            for name, thing in _members(f"{module.__name__}.{public}", getattr(module, public)):
                has_one = inspect.isfunction(thing) or (
                    inspect.isclass(thing) and public != "Status"
                )
                parameters = inspect.signature(thing).parameters.values() if has_one else ()
                found[name] = [describe(parameter) for parameter in parameters]
    return found


def flags(help_text):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", help_text)))


def _paths(node, path=""):
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{path}/{key}"
            yield from _paths(value, f"{path}/{key}")
    elif isinstance(node, list) and node:
        yield from _paths(node[0], f"{path}[]")


def shape_of(output):
    """The path to every JSON key, or the columns of a CSV table in order."""
    return (
        list(_paths(json.loads(output))) if output[0] == "{" else output.split("\n")[0].split(",")
    )
