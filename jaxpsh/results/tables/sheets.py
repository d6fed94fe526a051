"""A table with a title and notes, as text, HTML, Word, LaTeX or CSV.

Any cell may hold a user's own text. Each format escapes it, so that it stays text.
"""

import csv
import html
import importlib
import io
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxpsh.errors import InputError, listing

WIDTH = 88
INDENT = "    "
_ROWS_ON_A_PAGE = 35
_STYLE = """body { font-family: sans-serif; max-width: 60em; margin: 2em auto; }
table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; }
thead { border-bottom: 1px solid; }
tbody th { font-weight: normal; }
th, td { padding: 0.2em 0.8em; text-align: right; }
table + p { font-size: smaller; }"""


class Sheet(NamedTuple):
    """The first cell of a row names it, and starts with `INDENT` if it is under a heading."""

    title: str
    facts: Sequence[str]
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def cells(self) -> list[list[str]]:
        """The headings and then the rows."""
        return [list(map(printable, row)) for row in (self.headings, *self.rows)]

    def as_text(self, longest_name: int = 48) -> str:
        lines = [printable(self.title), *_wrapped(self.facts)]
        if self.rows:
            rows = [[short(name, longest_name), *rest] for name, *rest in self.cells()]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines.append("")
            for name, *cells in rows:
                padded = map(str.rjust, cells, widths[1:])
                lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
        return "\n".join(lines + (["", *_wrapped(self.notes)] if self.notes else []))

    def as_html(self) -> str:
        """A fragment for a notebook. Its class keeps Jupyter from taking "$" for mathematics."""

        def paragraph(lines: Sequence[str]) -> str:
            return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

        def row(cells: Sequence[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            style = "text-align: left" + "; padding-left: 2em" * name.startswith(INDENT)
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><th style="{style}">{name.strip()}</th>{others}</tr>'

        head, *rows = self.cells()
        body = "".join(row(cells, "td") for cells in rows)
        table = body and f"<table><thead>{row(head, 'th')}</thead><tbody>{body}</tbody></table>"
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        parts = f"{title}{paragraph(self.facts)}{table}{paragraph(self.notes)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file of the kind that its suffix names."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be a file's name, not {type(path).__name__}.")
        target = Path(path).expanduser()
        if (write := _WRITERS.get(target.suffix.lower())) is None:
            raise InputError(
                f"Cannot tell what kind of file {target.name!r} is. End its name with one of "
                f"{listing(_WRITERS)}."
            )
        title, *facts = map(printable, [self.title, *self.facts])
        plain = self._replace(title=title, facts=facts, notes=list(map(printable, self.notes)))
        target.write_bytes(write(plain))


def short(name: str, most: int = 48) -> str:
    """Cut from the middle, since a factor's level is at the end of its name."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 3]}...{name[-most // 2 :]}"


def printable(text: str) -> str:
    """The text with a space for each control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _wrapped(lines: Sequence[str]) -> list[str]:
    return [textwrap.fill(printable(line), WIDTH, subsequent_indent="  ") for line in lines]


def _html(sheet: Sheet) -> bytes:
    head = f'<meta charset="utf-8"><title>{html.escape(sheet.title)}</title><style>{_STYLE}</style>'
    page = f'<html lang="en"><head>{head}</head><body>{sheet.as_html()}</body></html>'
    return f"<!DOCTYPE html>\n{page}\n".encode()


def _csv(sheet: Sheet) -> bytes:
    """The headings come first, where programs look for them, and the title with the notes."""

    def inert(cell: str) -> str:
        # A spreadsheet would run a cell that starts so as a formula.
        return re.sub(r"^(\s*)(?=[=+\-@])(?!-[\d.]+$)", r"\1'", cell)

    blank, file = [""] * (len(sheet.headings) - 1), io.StringIO()
    notes = [[line, *blank] for line in ("", sheet.title, *sheet.facts, *sheet.notes)]
    rows = (map(inert, row) for row in sheet.cells() + notes)
    csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
    return file.getvalue().encode("utf-8-sig")  # Without that mark, Excel guesses the encoding.


def _word(sheet: Sheet) -> bytes:
    docx = _optional("docx", "python-docx", "Word")
    document, points, cells = docx.Document(), docx.shared.Pt, sheet.cells()
    page, style = document.sections[0], document.styles["Normal"]
    page.left_margin = page.right_margin = points(64)
    style.font.name, style.font.size = "Times New Roman", points(10)
    style.paragraph_format.space_before = style.paragraph_format.space_after = points(1.5)
    document.core_properties.author = document.core_properties.comments = ""
    document.add_paragraph().add_run(sheet.title).bold = True
    for line in sheet.facts:
        document.add_paragraph(line)

    def element(tag: str, inner: str = "") -> Any:
        return docx.oxml.parse_xml(f"<w:{tag} {docx.oxml.ns.nsdecls('w')}>{inner}</w:{tag}>")

    table = document.add_table(len(cells), len(sheet.headings))
    table.autofit = False
    room = page.page_width - page.left_margin - page.right_margin
    for column, share in zip(table.columns, _shares(cells), strict=True):
        column.width = int(room * share)
    table.rows[0]._tr.get_or_add_trPr().append(element("tblHeader"))  # noqa: SLF001  (no API)
    for i, (row, texts) in enumerate(zip(table.rows, cells, strict=True)):
        sides = ["top", "bottom"] if i == 0 else ["bottom"] * (i == len(cells) - 1)
        rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width, paragraph = table.columns[j].width, cell.paragraphs[0]
            cell._tc.get_or_add_tcPr().append(element("tcBorders", rules))  # noqa: SLF001
            paragraph.add_run(text.strip()).bold = i == 0
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH["RIGHT" if j else "LEFT"]
            paragraph.paragraph_format.left_indent = points(10 * text.startswith(INDENT))
    for line in sheet.notes:
        document.add_paragraph().add_run(line).font.size = points(9)
    document.save(file := io.BytesIO())
    return file.getvalue()


def _latex(sheet: Sheet) -> bytes:
    """A table to \\input, which runs over several pages if it must."""
    encode = _optional("pylatexenc.latexencode", "pylatexenc", "LaTeX").unicode_to_latex

    def escaped(text: str) -> str:
        # An empty group parts the pairs that TeX would join into another sign, such as "--".
        parts = re.split(r"(?<=[-'`,!?])(?=[-'`,])", text.strip())
        return "{}".join(encode(part, unknown_char_warning=False) for part in parts)

    def line(cells: Sequence[str]) -> str:
        # Starting with a command, a line's "[" or "*" cannot be an argument of the last one's end.
        start = r"\raggedright\leavevmode " + r"\quad " * cells[0].startswith(INDENT)
        return start + " & ".join(map(escaped, cells)) + r" \\"

    def stacked(heading: str) -> str:
        return r"\shortstack[r]{" + escaped(heading).replace(" (", r"\\(") + "}"

    (first, *headings), *cells = sheet.cells()
    head, rows = " & ".join([first, *map(stacked, headings)]) + r" \\", list(map(line, cells))
    columns = r"@{}p{0.25\linewidth}" + "r" * len(headings) + "@{}"
    caption, top = rf"\caption{{{escaped(sheet.title)}}}", [r"\toprule", head, r"\midrule"]
    size = r"\footnotesize\setlength{\tabcolsep}{3pt}"
    notes = [rf"\par\smallskip\noindent {escaped(text)}" for text in (*sheet.facts, *sheet.notes)]
    if len(rows) <= _ROWS_ON_A_PAGE:
        start = [r"\begin{table}[htbp]", caption, size, rf"\begin{{tabular}}{{{columns}}}", *top]
        end = [r"\end{tabular}", *notes, r"\end{table}"]
    else:
        start = [r"\begingroup", size, rf"\begin{{longtable}}{{{columns}}}", caption + r" \\"]
        start += [*top, r"\endfirsthead", *top, r"\endhead"]
        end = [r"\end{longtable}", *notes, r"\par\endgroup"]
    needs = r"% Needs \usepackage{booktabs, longtable} and \usepackage[T1]{fontenc}"
    return "\n".join([needs, *start, *rows, r"\bottomrule", *end, ""]).encode()


def _shares(cells: list[list[str]]) -> list[float]:
    """Each column's share of a page's width, with its margins. A long name may wrap."""
    widths = [min(max(map(len, column)), 28) + 5 for column in zip(*cells, strict=True)]
    return [width / sum(widths) for width in widths]


def _optional(module: str, package: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"A {kind} file needs {package}. Run: pip install {package}") from error


_WRITERS: dict[str, Callable[[Sheet], bytes]] = {
    ".docx": _word,
    ".html": _html,
    ".tex": _latex,
    ".csv": _csv,
}
