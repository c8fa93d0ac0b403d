import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def imported():
    for file in (ROOT / "pvray").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_library_that_pvray_imports_is_declared():
    extras = [line for name, lines in PROJECT["optional-dependencies"].items() if name != "dev" for line in lines]
    declared = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"] + extras}
    sources = packages_distributions()
    installed = set(imported()) & sources.keys() - sys.stdlib_module_names - {"pvray"}
    assert "ray" in installed
    assert {name for name in installed if not declared & set(map(canonicalize_name, sources[name]))} == set()


def test_the_tree_in_the_docs_is_the_one_on_disk():
    page = (ROOT / "docs" / "architecture.md").read_text()
    drawn, above = set(), []
    for indent, name in re.findall(r"(?m)^( *)(\w+)/(?: |$)", page.split("```")[1]):
        above[len(indent) // 2 :] = [name]
        drawn.add(ROOT.joinpath(*above))
    files = (file for file in (ROOT / "pvray").rglob("*.*") if "__pycache__" not in file.parts)
    assert drawn == {file.parent for file in files}
    assert [name for name in re.findall(r"`([\w/]+\.py)`", page) if not (ROOT / "pvray" / name).exists()] == []


def test_every_link_within_the_docs_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
