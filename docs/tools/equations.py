"""A Markdown extension that turns the site's equations into MathML, which needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

# What pymdownx.arithmatex leaves for $...$ (a span) and for $$...$$ (a div).
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class Typesetter(Postprocessor):
    def run(self, text):
        def typeset(match):
            tag, latex = match.groups()
            mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
            return f'<{tag} class="equation">{mathml}</{tag}>'

        return EQUATION.sub(typeset, text)


class MathML(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(Typesetter(md), "mathml", 0)
