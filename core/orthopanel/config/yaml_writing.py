"""Plain values to YAML text that YAML 1.1 readers and ours both read back unchanged."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import yaml

from orthopanel.config.yaml_scalars import FLOAT, SpelledFloat, SpelledInt


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _list(dumper: yaml.SafeDumper, items: Any) -> yaml.Node:
    flat = not any(isinstance(item, Mapping | list | tuple) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    # Unusual line breaks survive only as escapes.
    style = None if text.isprintable() else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style=style)


# Text that only our reader would take for a number, such as 1e-3 or 008, needs quotes too.
for _pattern in (FLOAT, re.compile(r"[-+]?[0-9][0-9_]*\Z")):
    _Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _pattern, list("-+.0123456789"))
_Dumper.add_representer(str, _text)
_Dumper.add_representer(list, _list)
_Dumper.add_representer(tuple, _list)
_Dumper.add_representer(SpelledInt, lambda dumper, number: dumper.represent_int(int(number)))
_Dumper.add_representer(SpelledFloat, lambda dumper, number: dumper.represent_float(float(number)))
_Dumper.add_multi_representer(PurePath, lambda dumper, path: _text(dumper, str(path)))


def dump_yaml(mapping: Mapping[str, Any]) -> str:
    return yaml.dump(dict(mapping), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
