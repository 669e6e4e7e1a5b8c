"""The package installs and runs away from its checkout, and its imports point one way."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the project, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    for name in ("surrogate_is", "pipelines"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    settings = "user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"
    git = ["git", "-C", source, *(part for one in settings for part in ("-c", one))]
    for command in (["init"], ["add", "."], ["commit", "--message", "Copy"]):
        run(*git, *command)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs_a_study(package, source, tmp_path):
    site = tmp_path / "site"
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package(source))
    shutil.rmtree(source)
    assert not (site / "pipelines").exists()
    assert (site / "surrogate_is/py.typed").exists()

    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import surrogate_is; print(surrogate_is.__file__)"
    assert Path(run(sys.executable, "-c", where, **elsewhere).strip()).is_relative_to(site)
    run(site / "bin/surrogate-is", "init", "study", **elsewhere)
    study = tmp_path / "study/study.toml"
    study.write_text(study.read_text().replace("budget = 300", "budget = 50"))
    status = json.loads(run(site / "bin/surrogate-is", "run", study, "--json", **elsewhere))
    assert (status["complete"], status["n_calls"]) == (True, 50)


def test_imports_point_down_the_documented_layers():
    manual = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `([a-z_]+)` \|", manual, re.MULTILINE)
    packages = {path.parent.name for path in ROOT.glob("surrogate_is/*/__init__.py")}
    assert set(layers) == packages
    for position, layer in enumerate(layers):
        for path in (ROOT / "surrogate_is" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_bytes()))
            imported = {
                f"{node.module}.{alias.name}".split(".")[1]
                for node in nodes
                if isinstance(node, ast.ImportFrom) and node.module.startswith("surrogate_is")
                for alias in node.names
            }
            assert not imported & set(layers[:position]), path
