"""LaTeX as MathML, which browsers draw without a script or a download."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)
_FUNCTION = re.compile(r"(<mi>[a-z]{2,}</mi>)(?=<m[int]|<msu[bp]|<mfrac)")
"""A name such as log, with its argument right after it. The converter leaves no space between them."""
_SPELLINGS = {"{aligned}": "{align*}", r"\arg\m": r"\operatorname{arg}\,\m"}
"""What the converter does not know, and what it knows that looks the same."""
_CODE = re.compile(r"<code.*?</code>", re.DOTALL)


def rendered(page: str) -> str:
    """The HTML of a page, with MathML for each formula that the Markdown parser has marked."""
    page = _FORMULA.sub(_mathml, page)
    if stray := re.search(r"\$\$.{0,60}", _CODE.sub("", page), re.DOTALL):
        raise ValueError(f"The formula {stray[0]!r} was not recognised. Put an empty line before it and one after it.")
    return page


def _mathml(formula: re.Match) -> str:
    latex = html.unescape(formula[2])
    for spelling, known_spelling in _SPELLINGS.items():
        latex = latex.replace(spelling, known_spelling)
    mathml = convert(latex, display="block" if formula[1] == "div" else "inline")
    if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
        raise ValueError(f"The formula {latex!r} uses {unknown[1]}, which has no MathML form. Write it another way.")
    return _FUNCTION.sub(r'\1<mspace width="0.17em"></mspace>', mathml)
