"""Build the site from the notebooks' committed outputs: `python build.py FOLDER [--no-solutions]`.

Copies every notebook without what only nbdev or a kernel needs, writes the contents pages and the
API reference, runs Sphinx with warnings as errors, and follows every link of the result.
"""

import argparse
import inspect
import posixpath
import re
import shutil
import sys
from html.parser import HTMLParser
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote, urlsplit

import nbformat

HERE = Path(__file__).resolve().parent
NOTEBOOKS = HERE.parent
WIDGET = "application/vnd.jupyter.widget-view+json"
FOLDERS = {
    "table": "Table: from a user's table to checked rows",
    "terms": "Terms: from columns to functions",
    "families": "Families: the kinds of response",
    "path": "Path: the penalty, and its minimum at each λ",
    "vanish": "VANISH: its sweeps and its triples",
    "spam": "SpAM: smoothers and backfitting",
    "sail": "sail: interactions with one exposure",
    "backtracking": "Backtracking: a tree of paths",
    "posterior": "Posterior: the average over models",
    "tuning": "Tuning: which λ, and how to judge it",
    "fitted": "Fitted: what a fit leaves",
    "inference": "Inference: contrasts, tests and residuals",
    "export": "Export: rating tables and SQL",
    "models": "Models: the estimators",
    "view": "View: figures and explorers",
    "classroom": "Classroom: explorers for teaching",
    "simulate": "The papers' simulations",
    "reproductions": "Reproductions",
    "benchmarks": "Benchmarks",
    "tutorials/solutions": "Worked solutions",
}
LIBRARY = list(FOLDERS)[: list(FOLDERS).index("reproductions")]
MODULES = ["vanish_lib.datasets", "vanish_lib.simulate", "vanish_lib.classroom"]
WITHHELD = ("tutorials/solutions/", "tutorials/instructors")  # from a site for students


def anchor(heading: re.Match[str]) -> str:
    "Jupyter's anchor for a heading, as MyST spells it."
    return re.sub(r"[^\w-]", "", heading[0].lower())


def is_static(output: nbformat.NotebookNode) -> bool:
    "Whether an output means anything without a kernel. An explorer carries its own snapshot."
    data = output.get("data", {})
    return "image/png" in data or not (WIDGET in data or "\r" in output.get("text", ""))


def for_reading(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    "Drop front matter, nbdev's directives, live widgets and progress bars."
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"(?:(?<=\.ipynb#)|(?<=\]\(#))[^)]+", anchor, cell.source)
        elif cell.cell_type == "code":
            cell.source = re.sub(r"^# ?\|.*\n?", "", cell.source, flags=re.M).strip("\n")
            cell.outputs = [output for output in cell.outputs if is_static(output)]
            for output in cell.outputs:
                output.get("data", {}).pop(WIDGET, None)
    notebook.cells = [cell for cell in notebook.cells if cell.cell_type != "raw" and cell.source]
    return notebook


def without_solutions(
    notebooks: dict[str, nbformat.NotebookNode],
) -> dict[str, nbformat.NotebookNode]:
    "The pages for students. A link to a withheld page becomes plain text."
    kept = {page: notebook for page, notebook in notebooks.items() if not page.startswith(WITHHELD)}
    for page, notebook in kept.items():

        def unlink(link: re.Match[str], folder: str = posixpath.dirname(page)) -> str:
            target = posixpath.normpath(posixpath.join(folder, link[2]))
            return link[1] if target.startswith(WITHHELD) else link[0]

        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                cell.source = re.sub(r"There are \[worked solutions\]\([^)]*\)\.", "", cell.source)
                cell.source = re.sub(r"\[([^\[\]]*)\]\(([^)]*)\)", unlink, cell.source)
    return kept


def toctree(pages: list[str], caption: str = "") -> str:
    "A hidden table of contents, for the sidebar."
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["```{toctree}", *options, *(f"/{page}" for page in pages), "```\n"])


def contents(title: str, notebooks: dict[str, nbformat.NotebookNode]) -> str:
    "A page that lists `notebooks`, each with the question under its title."
    lines = [f"# {title}\n"]
    for page, notebook in notebooks.items():
        question = re.search(r"\A#.*\n\n((?:> .*\n?)+)", notebook.cells[0].source)
        words = re.sub(r"^> ", "", question[1], flags=re.M).split() if question else []
        lines.append(f"- **[](/{page}.ipynb)**" + "\\\n  " * bool(words) + " ".join(words))
    return "\n".join([*lines, "", toctree(list(notebooks))])


def members(cls: type) -> dict[str, object]:
    "The public methods and properties that `cls` has from this library, with `fit` first."
    ours = [base for base in cls.__mro__ if base.__module__.startswith("vanish_lib")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {name: getattr(cls, name) for name in sorted(names, key=lambda n: (n != "fit", n))}
    return {
        name: member
        for name, member in found.items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and not name.endswith("_request")  # scikit-learn adds these to each subclass
    }


def attribute(name: str, member: property) -> str:
    "The directive for a property, with its type in short."
    kind = inspect.formatannotation(member.fget.__annotations__.get("return", "Any"))
    kind = "ndarray" if kind.startswith("numpy.") else re.sub(r"\w+\.(?=\w)", "", kind)
    words = " ".join(inspect.getdoc(member).split())
    typed = f"      :type: {kind}\n" * (kind != "Any")
    return f"   .. attribute:: {name}\n{typed}\n      {words}\n"


def describe(module: str, name: str) -> str:
    "The autodoc directives for one name: a function, or a class with its attributes and methods."
    thing = getattr(import_module(module), name)
    if not inspect.isclass(thing):
        return f".. autofunction:: {module}.{name}\n"
    attributes, methods = [], []
    for key, member in members(thing).items():
        if isinstance(member, property):
            attributes.append(attribute(key, member))
        else:
            methods.append(f"   .. automethod:: {key}\n")
    is_estimator = hasattr(thing, "fit")
    parts = [f".. autoclass:: {module}.{name}{'(**parameters)' * is_estimator}\n"]
    for title, entries in [
        ("Fitted attributes" if is_estimator else "Attributes", attributes),
        ("Methods", methods),
    ]:
        parts += [f"   .. rubric:: {title}\n", *entries] if entries else []
    if is_estimator:
        parts.append("   It also has scikit-learn's `get_params` and `set_params`.\n")
    return "\n".join(parts)


def reference() -> dict[str, str]:
    "The pages of the API reference, in reStructuredText, from each public module's `__all__`."
    import vanish_lib

    def page(title: str, *parts: str) -> str:
        return "\n".join([title, "=" * len(title), "", *parts])

    pages = {}
    for name in vanish_lib.__all__:
        result = getattr(vanish_lib, name).__annotations__.get("return")
        is_ours = inspect.isclass(result) and result.__module__.startswith("vanish_lib")
        pages[f"api/{name}"] = page(
            name,
            describe("vanish_lib", name),
            describe(result.__module__, result.__name__) if is_ours else "",
        )
    for module in MODULES:
        parts = [describe(module, name) for name in import_module(module).__all__]
        pages[f"api/{module}"] = page(module, *parts)
    listed = [f"   {name.removeprefix('api/')}" for name in pages]
    promise = ":doc:`/00_package` says which of these stay compatible between releases.\n"
    return {**pages, "api/index": page("API reference", promise, ".. toctree::\n", *listed)}


def prepare(source: Path, solutions: bool = True) -> None:
    "Write all the pages into `source`."
    notebooks = {
        path.relative_to(NOTEBOOKS).with_suffix("").as_posix(): for_reading(nbformat.read(path, 4))
        for path in sorted(NOTEBOOKS.rglob("[!.]*.ipynb"))
        if ".ipynb_checkpoints" not in path.parts
    }
    if not solutions:
        notebooks = without_solutions(notebooks)
    files = {f"{page}.rst": text for page, text in reference().items()}
    unplaced = [page for page in notebooks if page != "index"]

    def take(*patterns: str) -> list[str]:
        found = [page for p in patterns for page in unplaced if re.fullmatch(p, page)]
        unplaced[:] = [page for page in unplaced if page not in found]
        return found

    def folders(*names: str) -> list[str]:
        for name in names:
            inside = {page: notebooks[page] for page in take(f"{name}/.*")}
            files[f"{name}/index.md"] = contents(FOLDERS[name], inside)
        return [f"{name}/index" for name in names]

    course = take("tutorials/start", "tutorials/lesson.*", "tutorials/notation")
    if solutions:
        course += folders("tutorials/solutions")
    guides = take("tutorials/instructors", "tutorials/contributors")
    sidebar = {
        "The course": course,
        "Tutorials": take("tutorials/.*"),
        "The library": folders(*LIBRARY) + take("[^/]*"),
        "Evidence": folders("reproductions", "benchmarks"),
        "Reference": ["api/index", *guides, *unplaced],
    }
    trees = "\n".join(toctree(pages, caption) for caption, pages in sidebar.items() if pages)
    notebooks["index"].cells.append(nbformat.v4.new_markdown_cell(trees))
    files |= {f"{page}.ipynb": nbformat.writes(notebook) for page, notebook in notebooks.items()}
    for path in NOTEBOOKS.glob("tutorials/*.py"):
        files[f"tutorials/{path.name}"] = path.read_text(encoding="utf-8")
    for name, text in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text, encoding="utf-8")


class Page(HTMLParser):
    "The anchors of a built page, its links, and the files that it loads."

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = {""}
        self.targets: list[tuple[str, str]] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors.update(value for key, value in attrs if key == "id" and value)
        self.targets += [(tag, value) for key, value in attrs if key in ("href", "src") and value]


def broken_links(site: Path) -> list[str]:
    "Links to a missing file or anchor, and anything that a page would load from the network."
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}
    problems = []
    for path, page in pages.items():
        for tag, link in dict.fromkeys(page.targets):
            url = urlsplit(link)
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if url.scheme or url.netloc:
                sound = tag == "a" or url.scheme == "data"
            elif target in pages:
                sound = unquote(url.fragment) in pages[target].anchors
            else:
                sound = target.is_file()
            if not sound:
                problems.append(f"{path.relative_to(site.resolve())}: broken link {link}")
    return problems


def main(site: Path, solutions: bool = True) -> int:
    "Build into `site`, and return the exit status."
    from sphinx.cmd.build import build_main

    if (site / ".buildinfo").exists():  # an earlier build, whose pages could hide a broken link
        shutil.rmtree(site)
    with TemporaryDirectory() as scratch:
        source = Path(scratch, "pages")
        prepare(source, solutions)
        options = ["-q", "-W", "--keep-going", "-c", HERE, "-d", Path(scratch, "doctrees")]
        failed = build_main(list(map(str, [*options, source, site])))
    problems = broken_links(site)
    print("\n".join(problems) or ("Sphinx warned." if failed else f"Open {site / 'index.html'}"))
    return int(bool(failed or problems))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the site from the notebooks.")
    parser.add_argument("folder", type=Path, help="where to put it")
    parser.add_argument(
        "--no-solutions",
        action="store_true",
        help="leave out the worked solutions and the page for instructors",
    )
    arguments = parser.parse_args()
    sys.exit(main(arguments.folder, solutions=not arguments.no_solutions))
