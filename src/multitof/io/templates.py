"""Find the scanner, class and sinogram templates that ship with the package."""

from pathlib import Path

from multitof.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]


def template_path(name: str) -> Path:
    """The path of a shipped template, such as `"brain_scanner.toml"` or `"fast.hs"`."""
    # A wheel holds the templates inside the package; a checkout keeps them at its root.
    folder = _PACKAGE / "data_templates"
    if not folder.is_dir():
        folder = _PACKAGE.parents[1] / "data_templates"
    names = sorted(file.name for file in folder.iterdir())
    if name not in names:
        raise InputError(f"there is no template {name!r}; choose from {', '.join(names)}")
    return folder / name
