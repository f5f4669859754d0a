"""A MkDocs hook that adds the pages whose text lives outside docs/.

Those are the README, CONTRIBUTING.md, a page for each example and for each public name, and any
other file of the repository that the manual links to. The Markdown keeps links that work in the
repository, and this hook points them at those pages.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = "lightning_econformal"
MODULES = ["", "metrics", "functional", "gate", "report", "models", "data"]
# These are listed in `__all__` under a second name, or are plain constants.
NO_ENTRY = {"Summary", "PAPER_GRID"}
# Lightning's hooks, and members that are public only for the package's own modules.
HIDDEN_MEMBERS = (
    "_.*|on_.*|.*_dataloader|setup|teardown|prepare_data|state_key|(load_)?state_dict|fill_in|"
    "folder_files|(to|from)_state|from_settings|follow_loaded_weights|restored?|replay_in_full|series|add|merge_ranks|path|"
    "unchecked_calibration|deciding|folded|tables|rows|fit|floor|stratum_sums"
)
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def public_names(module):
    source = (ROOT / PACKAGE / module / "__init__.py").read_text("utf-8")
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return sorted(set(ast.literal_eval(node.value)) - NO_ENTRY, key=str.lower)
    raise PluginError(f"{module} has no __all__.")


def api_entries():
    """Return each module's dotted name, with its public names that no earlier module has."""
    entries, seen = {}, set()
    for module in MODULES:
        names = [name for name in public_names(module) if name not in seen]
        entries[f"{PACKAGE}.{module}".rstrip(".")] = names
        seen.update(names)
    return entries


def api_page(module, name):
    # Some names differ only in their case, which some file systems cannot tell apart.
    return f"api/{module}.{name}{'' if name[0].isupper() else '-function'}.md"


def examples():
    """Return the examples that have a picture, which are those of the gallery."""
    pictures = sorted((ROOT / "docs" / "gallery").glob("*.png"))
    return [f"examples/{picture.stem}.py" for picture in pictures]


def page_of(path):
    """Return the page or picture that stands for a file of the repository."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path in examples():
        return f"gallery/{Path(path).stem}.md"
    return TOP_PAGES.get(path, f"files/{path.lstrip('.')}.md")


def origin_of(page):
    """Return where in the repository a page's Markdown lies."""
    return next((path for path, own in TOP_PAGES.items() if own == page), f"docs/{page}")


def resolve(link, origin):
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))


def listing(path):
    if not (ROOT / path).is_file():
        raise PluginError(f"The manual links to {path}, which is no file.")
    language = {".py": "python", ".yml": "yaml", ".yaml": "yaml"}.get(Path(path).suffix, "text")
    return f"````{language}\n{(ROOT / path).read_text('utf-8')}````\n"


def example_page(path):
    name = Path(path).stem
    source = (ROOT / path).read_text("utf-8")
    summary = ast.get_docstring(ast.parse(source)).split("\n\n")[0]
    helper = " It imports [digits.py](../../examples/digits.py)." * ("from digits import" in source)
    return (
        f"# {name.replace('_', ' ').capitalize()}\n\n{summary}\n\n"
        f"![The result of this example]({name}.png)\n\n"
        f"This is `{path}` of the repository.{helper}\n\n{listing(path)}"
    )


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Gallery"] += [page_of(path) for path in examples()]
    sections["API reference"] += [
        {module.rpartition(".")[2]: [{name: api_page(module, name)} for name in names]}
        for module, names in api_entries().items()
    ]


def on_files(files, config):
    pages = {page: (ROOT / path).read_text("utf-8") for path, page in TOP_PAGES.items()}
    pages |= {page_of(path): example_page(path) for path in examples()}
    options = f'    options:\n      filters: ["!^({HIDDEN_MEMBERS})$"]\n'
    for module, names in api_entries().items():
        pages |= {api_page(module, name): f"::: {module}.{name}\n{options}" for name in names}
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    linked = {
        resolve(link, origin_of(file.src_uri))
        for file in files.documentation_pages()
        for link in LINK.findall(file.content_string)
    }
    for path in sorted(path for path in linked if page_of(path).startswith("files/")):
        text = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n{listing(path)}"
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, page_of(path), content=text, inclusion=unlisted))


def on_page_markdown(markdown, page, **_):
    own = page.file.src_uri
    if own.startswith(("files/", "api/")):
        return markdown

    def relink(found):
        target = page_of(resolve(found[0], origin_of(own)))
        return posixpath.relpath(target, posixpath.dirname(own) or ".")

    markdown = LINK.sub(relink, markdown)
    if own != "reference.md":
        return markdown
    entries = {name: api_page(m, name) for m, names in api_entries().items() for name in names}
    return re.sub(
        r"`(\w+)`",
        lambda found: f"[{found[0]}]({entries[found[1]]})" if found[1] in entries else found[0],
        markdown,
    )
