"""The code in docs/python.md, run as printed, the way a notebook runs it."""

import re
import subprocess
import sys
from pathlib import Path

MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text()


def test_every_block(tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL, re.S))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "confirm a minimum" in done.stdout
    assert {"fit.db", "optimplot.html", "simplexes.html"} <= {p.name for p in tmp_path.iterdir()}
