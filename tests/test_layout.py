"""What docs/internals.md says of the code's layout."""

import subprocess
import sys

from tests.support import ROOT

MODULES = list((ROOT / "ncsd").rglob("*.py"))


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
