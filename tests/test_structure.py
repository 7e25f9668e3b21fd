import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dmnl_jax as dj

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dmnl_jax"
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("## ")[0]
LAYERS = re.findall(r"`(\w+)/?`", " ".join(re.findall(r"^\| (.*?) \|", TABLE, re.MULTILINE)))
OUTER = [*LAYERS[LAYERS.index("simulation") + 1 :], "__main__"]
OUTER_LIBRARIES = {"pandas", "xarray", "matplotlib", "sklearn", "typer", "rich", "pathlib"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way_and_the_core_needs_no_outer_library():
    layers = ["__version__", *LAYERS, "__main__"]
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports_of(path):
            assert layer in OUTER or top not in OUTER_LIBRARIES, (path, top)
            if top == "dmnl_jax" and rest:
                assert layers.index(rest[0]) <= layers.index(layer), (path, rest)


def test_the_top_floor_is_the_model_and_the_entry_points():
    modules = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    homes = {getattr(getattr(dj, name), "__module__", "") for name in dj.__all__}
    assert len(modules) <= 10 and {f"dmnl_jax.{module}" for module in modules} <= homes


@pytest.mark.slow
def test_a_new_built_in_agent_is_one_file_and_one_line(tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "dmnl_jax")
    source = (package / "agents" / "random.py").read_text()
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
