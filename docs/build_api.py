"""Write api.md from the docstrings: `make docs`."""

import inspect
import re
import textwrap
from pathlib import Path

import jaxpsh
import jaxpsh.sklearn
from jaxpsh import records, validation
from jaxpsh.results import diagnostics, intervals

MODULES = ["penalties", "metrics", "core", "tuning", "simulate", "datasets", "sklearn"]
RETURNED = [records.Path, validation.Validation, diagnostics.Diagnostics, intervals.Interval]
NOT_MADE_BY_USERS = {"Fit", "RiskSets", "Solution", "Sample", "Registry", "Batch", "Tuned"}
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", re.MULTILINE)


def prose(thing):
    """A docstring as Markdown: its sections become lists, and its examples code."""

    def section(match):
        body = re.sub(r"\n +", " ", textwrap.dedent(match[2])).strip()
        if match[1] == "Returns":
            return f"Returns: {' '.join(body.splitlines())}\n"
        items = re.sub(r"^(.+?):", r"- `\1`:", body, flags=re.MULTILINE)
        return f"{match[1]}:\n\n{items}\n"

    text = SECTION.sub(section, inspect.getdoc(thing) or "")
    return re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)


def signature(function):
    """The arguments and their defaults, without the annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub(r"=Options\(.*?\)", "=Options()", str(inspect.Signature(parameters)))


def entry(name, thing, made_by_users=True):
    call = signature(thing) if made_by_users else ""
    yield f"### {name}\n\n" + (f"`{name}{call}`\n\n" if call else "") + prose(thing)
    for key, member in vars(thing).items() if inspect.isclass(thing) and name != "RiskSets" else ():
        if key.startswith("_") or not getattr(member, "__doc__", None):
            continue
        if inspect.isfunction(member) and member.__module__.startswith("jaxpsh"):
            yield f"**`.{key}{signature(member)}`**\n\n{prose(member)}"
        elif isinstance(member, property):
            yield f"**`.{key}`**: {prose(member)}"


def page():
    parts = ["# API reference", "Generated from the docstrings by `make docs`."]
    for module in [jaxpsh, *(getattr(jaxpsh, name) for name in MODULES)]:
        parts += [f"## {module.__name__}", prose(module)]
        for name in sorted(module.__all__, key=lambda name: (name != "fit", name.lower())):
            thing = getattr(module, name)
            if not inspect.ismodule(thing):
                plain = inspect.isclass(thing) and issubclass(thing, Exception)
                parts += entry(name, thing, not plain and name not in NOT_MADE_BY_USERS)
    parts.append("## What they return")
    for kind in RETURNED:
        parts += entry(kind.__name__, kind, made_by_users=False)
    return "\n\n".join(part.strip() for part in parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
