"""Find the scanner, class and sinogram templates that ship with the package."""

from pathlib import Path

from multitof.errors import InputError
from multitof.support.atomic import PathLike

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the templates inside the package; a checkout keeps them at its root.
_FOLDER = (_PACKAGE if (_PACKAGE / "data_templates").is_dir() else _PACKAGE.parents[1]) / "data_templates"


def template_path(name: str) -> Path:
    """The path of the shipped template with this `name`, such as `"brain_scanner.toml"` or `"fast.hs"`."""
    names = sorted(file.name for file in _FOLDER.iterdir())
    if name not in names:
        raise InputError(f"there is no template {name!r}; choose from {', '.join(names)}")
    return _FOLDER / name


def template_or_path(source: PathLike, ending: str) -> Path:
    """The template `source + ending` for a bare name such as `"brain"`, and otherwise `source` itself."""
    shipped = _FOLDER / f"{source}{ending}"
    return shipped if str(source).replace("_", "").isalnum() and shipped.is_file() else Path(source)
