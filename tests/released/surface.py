"""Lists the public surface. At a release, `python -m tests.released.surface` writes it."""

import dataclasses
import inspect
import json
from argparse import _SubParsersAction

import mfam
from mfam.cli.arguments import parser
from mfam.io.options import ReadOptions


def parameters(function):
    """Each parameter's kind and default, in order."""
    return {
        name: p.kind.name.lower() + ("" if p.default is p.empty else f" = {p.default!r}")
        for name, p in inspect.signature(function).parameters.items()
    }


def names(owner=mfam, path="mfam"):
    """Every public name with its parameters; None for a name that cannot be called."""
    if inspect.ismodule(owner):
        own = owner.__all__
    else:
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        inherited = set(dir(Exception)) | set(dir(tuple))
        own = sorted({*dir(owner), *(field.name for field in fields)} - inherited)
    found = {}
    for name in (name for name in own if not name.startswith("_")):
        member = getattr(owner, name, None)
        made_by_users = name in ("Weights", "BMatrices", "Model", "Sizes")
        found[f"{path}.{name}"] = (
            parameters(member) if inspect.isroutine(member) or made_by_users else None
        )
        if inspect.ismodule(member) or inspect.isclass(member):
            found |= names(member, f"{path}.{name}")
    return found


def flags():
    """Each option of each command: how many values it takes, its default and its choices."""
    (commands,) = (a for a in parser()._actions if isinstance(a, _SubParsersAction))
    return {
        f"{name} {flag}": {
            "nargs": action.nargs,
            "default": action.default,
            "choices": list(action.choices or ()),
        }
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    return {"names": names(), "flags": flags(), "options": sorted(ReadOptions.__annotations__)}


if __name__ == "__main__":
    found = surface()
    options = json.dumps(found.pop("options"))
    print("{")
    for part, items in found.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        print(f' "{part}": {{\n{lines}\n }},')
    print(f' "options": {options}\n}}')
