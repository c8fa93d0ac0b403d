import ast
from collections import defaultdict
from pathlib import Path

import pvray

ROOT = Path(pvray.__file__).parent


def type_names(file):
    for node in ast.parse(file.read_text()).body:
        if isinstance(node, ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            name = getattr(target, "id", "").lstrip("_")
            if name[:1].isupper() and not name.isupper():
                yield name


def test_no_type_name_means_two_things():
    homes = defaultdict(list)
    for file in ROOT.rglob("*.py"):
        for name in type_names(file):
            homes[name.lstrip("_")].append(str(file.relative_to(ROOT)))
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
