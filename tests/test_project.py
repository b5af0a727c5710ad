"""The manual's examples run, and the package keeps its shape."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict

import pytest
from helpers import ROOT

from rician_opt import channels

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each may import only from those before it.
LAYERS = [
    {"version", "errors"},
    {"compiled"},
    {"numerics"},
    {"runtime", "files", "feasible"},
    {"screening", "display"},
    {"channels"},
    {"builders"},
    {"problems", "inputs"},
    {"objectives"},
    {"optimizers"},
    {"evidence", "storage"},
    {"studies", "benchmarks"},
    {"reports"},
    {"cli", "__init__", "__main__"},
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::rician_opt.InputWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, clone):
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    assert "ro" in names


@pytest.mark.parametrize(
    "page", ["README.md", "docs/channels.md", "docs/limits.md", "docs/outage.md"]
)
def test_solve_and_verify_commands_run(page, cli, clone):
    lines = [line for block in blocks(ROOT / page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if re.match("rician-opt (sol|ver)", line)
    ]
    commands = [words for words in commands if "capture.npy" not in words]
    assert commands
    assert [cli(*words).exit_code for words in commands] == [0] * len(commands)


def test_the_example_optimizer_finds_the_optimum(cli, clone):
    words = ["solve", "examples/scenario.toml", "--optimizer", "examples.frank_wolfe:FrankWolfe"]
    assert cli(*words, "--samples", 64).stdout.count("converged") == 3


@pytest.mark.parametrize("page", [*PAGES, *(ROOT / "reports").glob("*.md")], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_run_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "rician_opt").rglob("*.py"):
        own = path.relative_to(ROOT / "rician_opt").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else [""]
            assert parts[0] != "rician_baselines"
            if parts[0] == "rician_opt":
                for target in parts[1:2] or [alias.name for alias in node.names]:
                    assert level[target] <= level[own], f"{path} imports {target}"


def test_import_and_help_load_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rician_opt", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"cvxpy", "matplotlib", "dask", "distributed", "scipy", "h5py"}


def sources():
    for path in [*(ROOT / "rician_opt").rglob("*.py"), *(ROOT / "baselines").glob("*.py")]:
        yield path, list(ast.walk(ast.parse(path.read_bytes())))


def test_only_the_channels_package_tests_a_laws_class():
    laws = {name for name, item in vars(channels).items() if isinstance(item, type)} - {"Channel"}
    assert "RicianChannel" in laws
    for path, nodes in sources():
        for node in nodes:
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                tested = set(re.findall(r"\w+", ast.unparse(node.args[1])))
                assert path.parent.name == "channels" or not tested & laws, f"{path}:{node.lineno}"


def test_no_package_uses_anothers_private_names():
    defined, used = defaultdict(set), []
    for path, nodes in sources():
        for node in nodes:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[path.parent].add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[path.parent].add(ast.unparse(node).rpartition(".")[2])
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                used.append((path, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used += [(path, alias.name) for alias in node.names]
    private = {name for names in defined.values() for name in names if re.match("_[^_]", name)}
    assert [(p, name) for p, name in used if name in private - defined[p.parent]] == []
