"""Help pages that name each value as a user would, where Typer would print its Python type."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

_PLAIN_NAMES = {"<int>": "N", "<float>": "NUMBER", "<bool>": None, "<path>": None, "<list[Path]>": None}


class _PlainTypes:
    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            # Older releases of Typer lack this method, and print no Python types.
            if shown := getattr(type(parameter), "display_type_rich", None):
                text = shown(parameter, ctx=ctx)
                name = _PLAIN_NAMES.get(text, text and text.strip("<>"))
                parameter.display_type_rich = lambda ctx, name=name: name
        return parameters


class Command(_PlainTypes, TyperCommand):
    pass


class Group(_PlainTypes, TyperGroup):
    pass
