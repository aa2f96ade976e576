"""Reads a chart as a viewer would: its elements from the XML, and each path as points."""

from itertools import groupby
from xml.etree import ElementTree

_ARGUMENTS = {"M": 2, "L": 2, "H": 1, "V": 1, "Z": 0}


def elements(svg, tag="*", **attributes):
    """In drawing order. An underscore in an attribute's name stands for a hyphen."""
    found = ElementTree.fromstring(svg.encode()).findall(f"{{*}}{tag}")
    wanted = {name.replace("_", "-"): value for name, value in attributes.items()}
    return [each for each in found if wanted.items() <= each.attrib.items()]


def subplot_titles(svg):
    """Bold text, after the chart's own title."""
    return [each.text for each in elements(svg, "text", font_weight="bold")[1:]]


def outlines(path):
    """The points of each subpath, in absolute coordinates. It knows SVG's straight-line commands only."""
    pieces = ["".join(run) for _, run in groupby(path.get("d"), str.isalpha)]
    found, x, y = [], 0.0, 0.0
    for letters, arguments in zip(pieces[::2], [*pieces[1::2], ""], strict=False):
        command, values = letters[-1], list(map(float, arguments.replace(",", " ").split()))
        assert len(values) == _ARGUMENTS[command.upper()] and not letters[:-1].strip("Zz")
        origin_x, origin_y = (x, y) if command.islower() else (0.0, 0.0)
        if command in "Mm":
            found.append([])
        if command in "MmLlHh":
            x = origin_x + values[0]
        if command in "MmLlVv":
            y = origin_y + values[-1]
        if values:
            found[-1].append((x, y))
    return found


def height(outline):
    return max(y for _, y in outline) - min(y for _, y in outline)
