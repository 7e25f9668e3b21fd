"""A Griffe extension, which prepares the inspected docstrings for the site's reference."""

import re

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        # A plain value would be given the docstring of its type.
        is_value = obj.is_attribute and "property" not in obj.labels
        if is_value or obj.name.startswith("_"):
            text = _CONSTANTS.get(obj.name)
            obj.docstring = griffe.Docstring(text) if text else None
        elif obj.docstring:  # The stars of w* and S* are not Markdown emphasis.
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"(`[^`]*`)|\*", lambda match: match[1] or r"\*", text)

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:  # With `<factory>`, a signature could not be formatted.
            parameter.default = "..." if parameter.default == "<factory>" else parameter.default


_CONSTANTS = {"NO_CHOICE": "The choice of a user who takes the outside option."}
