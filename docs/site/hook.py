"""MkDocs hook that builds the site from pages written to be read in the repository.

README.md becomes the home page. A link to a file or folder outside docs/ leads to a generated page
under source/, which shows the file or lists the folder. A public name that api.md lacks gives a
warning, and so fails a strict build.
"""

import json
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
PUBLIC_MODULES = "jaspal", "jaspal.prox", "jaspal.models", "jaspal.cvxpy"
LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".json": "json"}
# The first alternative consumes code, in which `a[i](x)` is not a link.
CODE_OR_LINK = re.compile(r"(?P<ticks>`+).*?(?P=ticks)|\]\((?P<target>[^\s:#)]+)(?=[#)])", re.S)

log = get_plugin_logger("jaspal")


def site_path(path: Path) -> str:
    """The path in the site of a file or folder of the repository."""
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    # MkDocs hides a name that starts with a dot.
    return f"source/{path.relative_to(ROOT).as_posix()}.md".replace("/.", "/dot-")


def markdown(path: Path) -> str:
    """A page as written, or the page that shows a file or lists a folder."""
    name = path.relative_to(ROOT).as_posix()
    if path.is_dir():
        members = sorted(member.relative_to(path).as_posix() for member in path.rglob("*.py"))
        return f"# `{name}/`\n\n" + "".join(f"- [`{m}`]({path.name}/{m})\n" for m in members)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    return f"# `{name}`\n\n````{LANGUAGES.get(path.suffix, 'text')}\n{text.rstrip()}\n````\n"


def relink(path: Path) -> tuple[str, list[Path]]:
    """The page for `path` with its links pointed into the site, and the links' targets."""
    targets = []

    def replace(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = (path.parent / match["target"]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            log.warning(f"{path.relative_to(ROOT)}: '{match['target']}' is not in the repository")
            return match[0]
        targets.append(target)
        return "](" + posixpath.relpath(site_path(target), posixpath.dirname(site_path(path)))

    return CODE_OR_LINK.sub(replace, markdown(path)), targets


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Rewrite the links of every page, and add the README and each target outside docs/."""
    paths = [README, *(DOCS / file.src_uri for file in files.documentation_pages())]
    for path in paths:  # The list grows as targets are found.
        text, targets = relink(path)
        paths += sorted({t for t in targets if not t.is_relative_to(DOCS)} - set(paths))
        if file := files.get_file_from_path(site_path(path)):
            file.content_string = text
        else:
            files.append(File.generated(config, site_path(path), content=text))
    return files


def on_page_content(html: str, page: Page, **_: object) -> None:
    """Warn of each public name that api.md lacks."""
    if page.file.src_uri == "api.md":
        package = griffe.load("jaspal", search_paths=[ROOT])
        for module in PUBLIC_MODULES:
            for name in package.modules_collection[module].exports:
                if f'id="{module}.{name}"' not in html:
                    log.warning(f"docs/api.md lacks '::: {module}.{name}'")


def on_post_build(config: MkDocsConfig) -> None:
    """Leave the source files out of the search, where they would crowd out the manual."""
    path = Path(config.site_dir, "search", "search_index.json")
    index = json.loads(path.read_text(encoding="utf-8"))
    index["docs"] = [doc for doc in index["docs"] if not doc["location"].startswith("source/")]
    path.write_text(json.dumps(index), encoding="utf-8")
