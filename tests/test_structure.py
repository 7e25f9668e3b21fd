import ast
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dmnl_jax"
TABLE = (ROOT / "CONTRIBUTING.md").read_text().split("## Layers")[1].split("\n## ")[0]
LAYERS = re.findall(r"`(\w+)/`", " ".join(re.findall(r"^\| (.*?) \|", TABLE, re.MULTILINE)))
OUTER = LAYERS[LAYERS.index("simulation") + 1 :]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in PACKAGE.glob("*/**/*.py")
}
OUTER_LIBRARIES = {"pandas", "xarray", "matplotlib", "sklearn", "typer", "rich", "pathlib"}
KEEP_PROGRAMS = ("cache_folder", "disk_cache", "source")


def imports_of(path, also_deferred=True):
    module = ast.parse(path.read_text())
    for node in ast.walk(module) if also_deferred else module.body:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way_and_the_core_needs_no_outer_library():
    assert {name.split(".")[1] for name in MODULES} == set(LAYERS)
    for name, path in MODULES.items():
        layer = name.split(".")[1]
        for top, *_ in imports_of(path, also_deferred=False):
            keeps_programs = top == "pathlib" and path.stem in KEEP_PROGRAMS
            assert layer in OUTER or top not in OUTER_LIBRARIES or keeps_programs, (path, top)
        for top, *rest in imports_of(path):
            if top == "dmnl_jax" and rest and rest != ["__version__"]:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, rest)


def test_no_imports_form_a_circle():
    def modules_in(parts):
        return {".".join(parts), ".".join(parts[:-1])} & MODULES.keys()

    graph = {
        name: set().union(*map(modules_in, imports_of(path))) for name, path in MODULES.items()
    }
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_only_caches_and_import_paths_ask_for_a_classs_module():
    asking = {name for name, path in MODULES.items() if "__module__" in path.read_text()}
    assert {name.removeprefix("dmnl_jax.") for name in asking} == {
        "compilation.reachable",
        "compilation.source",
        "compilation.user_code",
        "stored.kinds",
        "sweep.cluster",
    }


@pytest.mark.slow
def test_a_new_built_in_agent_is_one_file_and_one_line(tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "dmnl_jax")
    source = (package / "agents/baselines/random.py").read_text()
    source = source.replace('"random", "Random"', '"dice", "The Dice"').replace("Random", "Dice")
    (package / "agents" / "dice.py").write_text(source)
    with (package / "__init__.pyi").open("a") as stub:
        stub.write("from .agents.dice import Dice as Dice\n")
    program = """
import dmnl_jax as dj
from dmnl_jax.report import styles
from dmnl_jax.stored import kinds
from dmnl_jax.suite import entrants
assert kinds.find("agent", "dice") is dj.Dice and kinds.name_of(dj.Dice()) == "dice"
assert styles.title_of("dice") == "The Dice" and styles.line_styles(["dice"])["dice"]
assert {"kind": "dice"} in entrants.tables(None, {}, False, False, 1)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)


@pytest.mark.slow
def test_building_settings_starts_no_backend_and_loads_no_outer_library():
    program = """
import sys, dmnl_jax as dj
assert "jax" not in sys.modules
dj.Synthetic(), dj.OFUDMNL(radius=0.3), dj.UCBMNL(), dj.LowerBound(), dj.simulate
assert not {"pandas", "matplotlib", "sklearn"} & set(sys.modules)
dj.run_sweep, dj.plot
assert not {"dmnl_jax.fit", "sklearn"} & set(sys.modules)
import jax
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once a backend has started.
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
