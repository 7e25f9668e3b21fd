"""Typesets the pages' `math` blocks for the site, as MathML. GitHub does so by itself."""

from latex2mathml.converter import convert


def mathml(source, *_, **__):
    formula = convert(source, display="block")
    return f'<div style="overflow: auto hidden; padding: 0.3em">{formula}</div>'
