"""What programs may rely on: the public names with their arguments, and the command's flags."""

import inspect

import nct_torch as nct
from nct_torch.cli.main import main


def _arguments(function):
    def describe(parameter):
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        return {"name": parameter.name, "kind": parameter.kind.name, "default": default}

    return [describe(parameter) for parameter in inspect.signature(function).parameters.values()]


def names():
    """Each public function, class and method with its arguments; a property has None."""
    things = {name: getattr(nct, name) for name in nct.__all__ if name != "functional"}
    things |= {f"functional.{n}": getattr(nct.functional, n) for n in nct.functional.__all__}
    things["SimulatedBatch"] = type(nct.simulate(clusters=2))
    made_by_the_package = {"Batch", "SimulatedBatch", "TreeBatch", "Stability"}
    found = {}
    for name, thing in things.items():
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = None
            continue
        found[name] = None if name in made_by_the_package else _arguments(thing)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") and not hasattr(tuple, member):
                found[f"{name}.{member}"] = _arguments(value) if callable(value) else None
    return found


def flags():
    """Each command's flags and arguments, with their choices and whether they are required."""
    return {
        f"{name} {spelling}": {
            "required": parameter.required,
            "choices": list(getattr(parameter.type, "choices", [])),
        }
        for name, command in main.commands.items()
        for parameter in command.params
        for spelling in parameter.opts + parameter.secondary_opts
    }
