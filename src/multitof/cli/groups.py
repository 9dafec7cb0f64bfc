"""Let a command take a dataclass of options as one parameter."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Any

from multitof.cli.outputs import guarding_inputs


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with each field of a group as a parameter of its own."""
    own = signature(command).parameters
    groups: dict[str, Any] = {name: item.annotation for name, item in own.items() if is_dataclass(item.annotation)}
    spread = [signature(groups[name]).parameters.values() if name in groups else [own[name]] for name in own]

    @wraps(command)
    def run(**values: Any) -> None:
        with guarding_inputs(values):
            for name, kind in groups.items():
                values[name] = kind(**{field.name: values.pop(field.name) for field in fields(kind)})
            command(**values)

    parameters = [item.replace(kind=item.KEYWORD_ONLY) for part in spread for item in part]
    vars(run)["__signature__"], run.__annotations__ = Signature(parameters), {p.name: p.annotation for p in parameters}
    return run


def record_of(command: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """For the settings file."""
    parts = (vars(value) if is_dataclass(value) else {name: value} for name, value in arguments.items())
    return {"command": command, "options": {name: value for part in parts for name, value in part.items()}}
