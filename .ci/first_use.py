"""Use the installed jaxpsh as a newcomer does: outside the checkout, starting with an empty cache.

The README's example runs, then another table in a second process, which loads some programs and
compiles others. Then both run again, wholly from the cache, and must print what they did before.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[0]
ANOTHER_TABLE = """
import jaxpsh
data = jaxpsh.simulate.three_centers(200)
print(jaxpsh.fit(data.X, data.time, data.status, data.center))
"""
VERSIONS = "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"

with tempfile.TemporaryDirectory() as folder:
    cache = Path(folder, "cache")
    environment = os.environ | {"JAXPSH_CACHE": str(cache), "MPLBACKEND": "Agg"}

    def run(script):
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)

    first, again = ([run(EXAMPLE), run(ANOTHER_TABLE)] for _ in range(2))
    print(run(VERSIONS), *first, sep="\n")
    if first != again:
        raise SystemExit("From the cache, they printed this:\n" + "\n".join(again))
    if not any(cache.glob("*.jaxpsh-program")):
        print("This JAX keeps no programs on disk, so each process compiles.")
