"""Run the manual's Python blocks. As a script, also rewrite the output and pictures that they show.

A page's blocks share their variables. A `text` block straight after one is what it prints, and an
image straight after either is the last figure that it drew.

    python -m docs.tools.blocks [PAGE ...]
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[2]
HOME = ROOT / "docs" / "index.md"  # the README's copy, which `make docs` writes
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {HOME})]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


def trimmed(text):
    """Without the spaces that pandas leaves at the ends of lines, and editors remove."""
    return re.sub(r" +$", "", text, flags=re.MULTILINE)


def run(page):
    """Each block's match, what it printed, and the last figure that it drew or None."""
    results, names = [], {}
    x64 = jax.config.jax_enable_x64  # a page may set it for the whole process
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for table in page.parent.glob("*.csv"):
            shutil.copy(table, folder)
        try:
            for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
                above = "\n" * block.string.count("\n", 0, block.start("code"))  # for tracebacks
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compile(above + block["code"], page, "exec"), names)
                output = trimmed(printed.getvalue())
                results.append((block, output, plt.gcf() if plt.get_fignums() else None))
                plt.close("all")
        finally:
            plt.close("all")
            jax.config.update("jax_enable_x64", x64)
    return results


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    for block, output, figure in reversed(run(page)):
        if block["output"] is not None:
            text = text[: block.start("output")] + output + text[block.end("output") :]
        if block["picture"]:
            figure.savefig(page.parent / block["picture"], dpi=120, metadata={"Software": None})
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).absolute() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
