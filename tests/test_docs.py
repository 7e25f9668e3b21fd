import ast
import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import typer

import dmnl_jax as dj
from dmnl_jax.cli.main import app
from dmnl_jax.sweep.document import read_source
from dmnl_jax.sweep.resolving import resolve
from tests import samples

ROOT = Path(__file__).parents[1]
SITE = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *SITE]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def defined_in(page, name):
    """A class or function of a page's snippets, which are not run."""
    module = ast.parse("\n".join(blocks(ROOT / "docs" / page, "python")))
    kept = ast.Import | ast.ImportFrom | ast.ClassDef | ast.FunctionDef
    module.body = [node for node in module.body if isinstance(node, kept)]
    exec(compile(module, page, "exec"), names := {"__name__": "__main__"})
    return names[name]


def name_of(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_the_snippets_run(page, tmp_path, monkeypatch, rng, request):
    if page.name == "README.md":
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    samples.saved(tmp_path / "log.csv", samples.log(rng, 3000).eval("price = price / 100"))
    samples.saved(tmp_path / "reviews.csv", samples.reviews())
    samples.saved(tmp_path / "films.csv", samples.films())
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})


def test_the_specs_load(tmp_path):
    shipped = [read_source(path)[0] for path in ROOT.glob("specs/*.toml")]
    printed = [tomllib.loads(block) for page in PAGES for block in blocks(page, "toml")]
    films = dj.build_catalog(
        samples.reviews().eval("critic = index % 5"), items=samples.films(), dim=3
    )
    dj.save_catalog(films, tmp_path / "films.nc")
    assert shipped and printed
    assert all(resolve(content, tmp_path).agents for content in shipped + printed)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor.startswith("dmnl_jax."):
            assert anchor.partition(".")[2] in dj.__all__
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in words], anchor


def test_the_site_lists_every_page_and_shows_every_figure():
    listed = re.findall(r'"(\w+\.md)"', (ROOT / "zensical.toml").read_text())
    assert sorted(listed) == [page.name for page in SITE]
    shown = re.findall(r"figures/([\w-]+\.png)", "".join(page.read_text() for page in PAGES))
    assert set(shown) == {figure.name for figure in ROOT.glob("docs/figures/*")}


def test_the_files_that_pages_name_exist():
    """A path starts at the repository's root, or at a folder of the package."""
    layers = [path.name for path in (ROOT / "dmnl_jax").iterdir() if path.is_dir()]
    tops = "benchmarks|dmnl_jax|docs|notebooks|scripts|specs|tests"
    text = "".join(page.read_text() for page in PAGES)
    named = re.findall(rf"\b(?:{tops})/[\w/-]+\.\w+", text)
    modules = re.findall(rf"`((?:{'|'.join(layers)})/[\w/]+\.py)`", text)
    scripts = re.findall(r"`(\w+\.py)\b", (ROOT / "docs/results.md").read_text())
    assert named and modules and scripts
    named += [f"dmnl_jax/{path}" for path in modules] + [f"benchmarks/{path}" for path in scripts]
    assert [path for path in named if not (ROOT / path).exists()] == []


def code_in(page):
    """Each line of a page's shell blocks, and each span of inline code."""
    shell = "".join(blocks(page, "sh")).replace("\\\n", " ")
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return shell.splitlines() + re.findall(r"`([^`]+)`", prose)


def test_the_commands_and_flags_that_pages_show_exist():
    """A flag that follows a command must be that command's. One alone may be any command's."""
    flags = {
        name: {flag for param in command.params for flag in param.opts + param.secondary_opts}
        for name, command in typer.main.get_command(app).commands.items()
    }
    of_other_programs = "--dashboard-address --memory-limit --preload --rehearse --seed"
    anywhere = set(of_other_programs.split()).union(*flags.values())
    shown = set()
    for page in PAGES:
        for code in code_in(page):
            used = set(re.findall(r"(?<!\S)--[a-z-]+(?![\w-])", code))
            if command := re.search(r"(?<!\S)dmnl ([a-z]\S*)", code):
                shown.add(command[1])
                assert command[1] in flags, (page.name, code)
                assert used <= flags[command[1]] | {"--help"}, (page.name, code)
            elif code.startswith("--"):
                assert used <= anywhere, (page.name, code)
    assert shown == flags.keys()


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: dmnl_jax\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(dj.__all__)


def public_parts():
    for name in dj.__all__:
        part = getattr(dj, name)
        yield name, part
        if isinstance(part, type) and not issubclass(part, Exception):
            fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
            for member, value in inspect.getmembers(part):
                is_field = member in {field.name for field in fields}
                if not (member.startswith("_") or is_field):
                    yield f"{name}.{member}", value


def test_every_public_name_has_its_own_docstring():
    for name, part in public_parts():
        if callable(part) or isinstance(part, property):
            assert part.__doc__ and not part.__doc__.startswith(f"{name}("), name
