"""Turn the Markdown that reads well in a checkout into a site, and add the references that come from the source."""

import ast
import html
import posixpath
import pydoc
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from typer.main import get_command

from multitof import reconstruct
from multitof.cli.main import app

ROOT = Path(__file__).resolve().parents[2]
FROM_ROOT = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "changelog.md": "CHANGELOG.md"}
PACKAGES = [f"multitof{name}" for name in ("", ".simulation", ".measure", ".evaluation", ".sirf", ".cil", ".torch")]
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")


def on_files(files, config):
    pages = {page: (ROOT / name).read_text(encoding="utf-8") for page, name in FROM_ROOT.items()}
    pages |= {f"reference/{name}.md": "\n\n".join(api_reference(name)) for name in PACKAGES}
    pages["reference/commands.md"] = "\n".join(command_reference())
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    linked = {
        target_of(page.src_uri, link[1])
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for name in sorted(linked):
        if place_of(name).startswith("source/") and (ROOT / name).is_file():
            files.append(File.generated(config, place_of(name), abs_src_path=str(ROOT / name)))
    return files


def target_of(page, link):
    """From the checkout's root."""
    return posixpath.normpath(posixpath.join("" if page in FROM_ROOT else f"docs/{posixpath.dirname(page)}", link))


def place_of(name):
    """In the site. Other files of the checkout go there as plain text."""
    pages = {source: page for page, source in FROM_ROOT.items()}
    return pages.get(name) or (name.removeprefix("docs/") if name.startswith("docs/") else f"source/{name}.txt")


def on_page_markdown(markdown, page, **_):
    def relinked(link):
        if (ROOT / (name := target_of(page.file.src_uri, link[2]))).is_dir():
            return link[1]
        path = posixpath.relpath(place_of(name), posixpath.dirname(page.file.src_uri) or ".")
        return f"[{link[1]}]({path}{link[3] or ''})"

    def typeset(formula):
        """As MathML, which browsers draw without a script from the network."""
        return f"<div>{convert(formula[1].replace('{aligned}', '{align*}'), display='block')}</div>"

    return re.sub(r"(?ms)^```math\n(.*?)^```", typeset, LINK.sub(relinked, markdown))


def api_reference(package):
    """Each public name by the module that defines it, since a module may have the same name."""
    body = ast.parse((ROOT / "src" / package.replace(".", "/") / "__init__.py").read_text(encoding="utf-8")).body
    homes = {alias.name: node.module for node in body if isinstance(node, ast.ImportFrom) for alias in node.names}
    names = next(node.value for node in body if isinstance(node, ast.Assign) and node.targets[0].id == "__all__")
    yield f"# {package}"
    for name in ast.literal_eval(names):
        if name == "reconstruct":  # Its keywords are spelt out only when it is imported.
            yield f"## reconstruct\n\n```text\n{pydoc.render_doc(reconstruct, renderer=pydoc.plaintext)}\n```"
        elif not name.startswith("_") and f"{package}.{name}" not in PACKAGES:
            yield f"::: {homes[name]}.{name}"


def command_reference():
    yield "# Commands\n"
    commands = get_command(app).commands
    commands |= {f"measure {name}": command for name, command in commands.pop("measure").commands.items()}
    for name, command in commands.items():
        yield f"## {name}\n\n{html.escape(command.help)}\n\n| Argument | Meaning | Default |\n|---|---|---|"
        for each in command.params:
            flags = ", ".join(each.opts + each.secondary_opts) if each.opts[0].startswith("-") else ""
            shown = " ".join(filter(None, [flags, each.metavar]))
            default = each.show_default if isinstance(each.show_default, str) else each.default
            default = "required" if each.required else "" if default is None or default is False else default
            cells = (f"<code>{html.escape(shown)}</code>", html.escape(each.help or ""), html.escape(str(default)))
            yield "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"
        yield ""
