"""Copies the two samples and a config out of the package."""

import re
from functools import partial
from pathlib import Path

from orthopanel.errors import ConfigError, OutputError
from orthopanel.store.writing import write_file, writing

_DATA, _CREDIT = "grocery.parquet", "grocery.md"
_FOR_PRICING = ("grocery_prices.csv", "price_rules.yaml", "made_up_shop.parquet")


def copy_example(config: Path, force: bool) -> list[Path]:
    """Writes the data, its credit, the files for pricing and the config. Returns the paths in that order."""
    if config.name in (_DATA, _CREDIT, *_FOR_PRICING):
        raise ConfigError(f"--output names the config, and {config.name} is a file of the sample.")
    settings = _shipped("configs/minimal.yaml").decode()
    settings = re.sub(r"(?<=orthopanel run )\S+", lambda _: config.name, settings)
    settings = re.sub(r"\.\./sample_data/(\S+)( *)", lambda path: path[1].ljust(len(path[0])), settings)
    contents = {
        config.with_name(_DATA): _shipped(f"sample_data/{_DATA}"),
        config.with_name(_CREDIT): _shipped("sample_data/README.md"),
        **{config.with_name(name): _shipped(f"sample_data/{name}") for name in _FOR_PRICING},
        config: settings.encode(),
    }
    for path, content in contents.items():
        with writing(path):
            if not force and path.exists() and path.read_bytes() != content:
                raise OutputError(f"{path} exists, with other content. Add --force to replace it.")
    for path, content in contents.items():
        write_file(path, partial(Path.write_bytes, data=content))
    return list(contents)


def _shipped(name: str) -> bytes:
    """A wheel carries these files beside this module. An editable install leaves them in the repository."""
    packaged = Path(__file__).with_name("shipped")
    return ((packaged if packaged.is_dir() else Path(__file__).parents[3]) / name).read_bytes()
