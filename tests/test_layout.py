"""The rules for names that docs/internals.md states."""

import re
import subprocess
import sys
from collections import Counter

from tests.support import ROOT

MODULES = list((ROOT / "ncsd").rglob("*.py"))


def test_no_module_starts_with_an_underscore():
    parts = {part for path in MODULES for part in path.relative_to(ROOT).parts}
    assert {part for part in parts if part[0] == "_"} == {"__init__.py", "__main__.py"}


def test_no_two_classes_share_a_name():
    names = Counter(
        n for path in MODULES for n in re.findall(r"(?m)^class ([A-Z]\w*)", path.read_text())
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_code_map_has_every_package_outside_the_solvers():
    text = (ROOT / "docs/internals.md").read_text()
    packages = [p.parent.relative_to(ROOT / "ncsd").parts for p in MODULES if p.stem == "__init__"]
    mapped = [
        p for p in packages if p and (len(p) == 1 or p[0] in ("node", "server", "positioning"))
    ]
    assert [p for p in mapped if f"`{'/'.join(p)}" not in text] == []


def test_the_node_command_loads_no_scipy():
    code = "import sys, ncsd.cli.app as a, ncsd.node; a.build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert ("numpy" in loaded, "scipy" in loaded) == (True, False)
