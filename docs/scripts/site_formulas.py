"""A MkDocs hook that turns TeX into MathML, which browsers draw with no script and no request."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def as_mathml(found):
    tex = html.unescape(found[2])
    if found[1] == "span":
        return convert(tex)
    return f'<div class="formula">{convert(tex, display="block")}</div>'


def on_page_content(content, **_):
    return FORMULA.sub(as_mathml, content)
