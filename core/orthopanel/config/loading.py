"""From a YAML file or a Python dict, and `--set` overrides, to a validated Config."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from orthopanel.config import limits
from orthopanel.config.addresses import checked_address, is_address, refuse_keys, refuse_remote_output
from orthopanel.config.models import Config
from orthopanel.config.plain import fill_empty_sections, plain_copy
from orthopanel.config.price_rules import PriceRules
from orthopanel.config.yaml_format import dump_yaml, parse_yaml
from orthopanel.errors import ConfigError

__all__ = ["apply_overrides", "dump_yaml", "load_config", "load_price_rules", "parse_config"]

_KEY_PART = r'"[^"]+"|[^."=]+'
_OVERRIDE = re.compile(rf"((?:{_KEY_PART})(?:\.(?:{_KEY_PART}))*)=(.*)", re.DOTALL)


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """The settings in a file, with their paths made absolute."""
    path = Path(path)
    document = parse_yaml(_read_text(path), str(path))
    if not isinstance(document, dict):
        found = "is empty" if document is None else "has no 'key: value' lines"
        raise ConfigError(f"{path} {found}. A config needs data.path, model.outcome and model.treatment.")
    return with_absolute_paths(document, overrides, str(path), path.absolute().parent.resolve())


def with_absolute_paths(
    document: Mapping[str, Any] | Config, overrides: Sequence[str], origin: str, home: Path
) -> Config:
    """Relative paths start at `home`, or at the working directory if they come from an override."""
    overridden = [".".join(_split_override(override)[0]) for override in overrides]
    config = _validate(apply_overrides(document, overrides), origin, overridden)
    if config.data.path is None:
        raise ConfigError(f"{origin}: 'data.path' is required. It names a file, a folder or a glob.")

    def absolute(key: str, value: str) -> str:
        if "\0" in value:
            raise ConfigError(f"{origin}: '{key}' is {value!r}; write it with / or in single quotes.")
        if is_address(value):
            try:
                if key == "output":
                    refuse_remote_output(Path(value))
                return checked_address(value)
            except ConfigError as error:
                raise ConfigError(f"{origin}: '{key}': {error}") from None
        folder = Path.cwd() if _is_overridden(key, overridden) else home
        # Unlike Path.expanduser, this leaves a name such as ~sales.csv alone.
        target = Path(os.path.expanduser(value))  # noqa: PTH111
        while target.parts[:1] == ("..",):
            folder, target = folder.parent, Path(*target.parts[1:])
        return str(folder / target)

    joins = [each.model_copy(update={"path": absolute("data.join", each.path)}) for each in config.data.join]
    data = config.data.model_copy(update={"path": absolute("data.path", config.data.path), "join": joins})
    output = {} if config.output is None else {"output": absolute("output", config.output)}
    return config.model_copy(update={"data": data, **output})


def parse_config(mapping: Mapping[str, Any] | Config) -> Config:
    """A Config is checked again, since `model_copy` and changes to its lists skip validation."""
    if not isinstance(mapping, Mapping | Config):
        raise ConfigError(f"The config must be a dict of settings, not {type(mapping).__name__}.")
    return _validate(plain_copy(mapping), "config", [])


def load_price_rules(given: Mapping[str, Any] | str | os.PathLike[str] | None) -> PriceRules:
    """From a YAML file or a dict. None, like an empty file, gives the defaults."""
    origin, document = "rules", given
    if isinstance(given, str | os.PathLike):
        origin, document = str(given), parse_yaml(_read_text(Path(given)), str(given))
    if not isinstance(document, Mapping | None):
        raise ConfigError(f"{origin} has no 'key: value' lines, such as max_change: 0.1.")
    settings = plain_copy(document or {})
    try:
        rules = PriceRules.model_validate(settings)
    except ValidationError as error:
        from orthopanel.config.messages import explain

        raise ConfigError(
            "\n".join(f"{origin}: {line}" for _, line in explain(error, settings, PriceRules))
        ) from None
    if rules.endings and rules.round_to:
        raise ConfigError(
            f"{origin}: endings and round_to contradict each other, since both say how prices end."
        )
    return rules


def apply_overrides(mapping: Mapping[str, Any] | Config, overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of `mapping` with each `key.path=value` set, in order."""
    result: dict[str, Any] = plain_copy(mapping)
    for override in overrides:
        keys, text = _split_override(override)
        section = result
        for key in keys[:-1]:
            if not isinstance(section.get(key), dict):
                section[key] = {}
            section = section[key]
        section[keys[-1]] = _override_value(text, f"--set {'.'.join(keys)}")
    return result


def _split_override(override: str) -> tuple[list[str], str]:
    match = _OVERRIDE.fullmatch(override)
    if match is None:
        raise ConfigError(f"--set {override[:60]!r}: expected key.path=value, such as folds.count=5.")
    return [part.strip().strip('"') for part in re.findall(_KEY_PART, match[1])], match[2].strip()


def _override_value(text: str, origin: str) -> Any:
    if len(text) > limits.CONFIG_BYTES:
        raise ConfigError(f"{origin}: the value is past the limit of {limits.CONFIG_BYTES:,} characters.")
    # On a command line, *.csv is no alias and # starts no comment.
    if not text.startswith(("[", "{", '"', "'")) and re.search(r"^[*%,#@|>&]|\s#", text):
        return text
    return plain_copy(parse_yaml(text, origin))


def _is_overridden(key: str, overridden: Sequence[str]) -> bool:
    return any(key == other or key.startswith((f"{other}.", f"{other}[")) for other in overridden)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}.") from None
    if len(content) > limits.CONFIG_BYTES:
        raise ConfigError(f"{path} is past a config's limit of {limits.CONFIG_BYTES:,} bytes.")
    if content.isascii() and b"\0" not in content:
        return content.decode()
    from orthopanel._base.encoding import decode_text

    try:
        text = decode_text(content)
    except UnicodeError:
        raise ConfigError(f"{path} is not text in one known encoding. Save it as UTF-8.") from None
    # Text copied from a web page is laid out with no-break spaces, which YAML takes for letters.
    return re.sub(r"(?m)^[ \xa0-]*(?:[\w.]+:[ \xa0]*)?", lambda start: start[0].replace("\xa0", " "), text)


def _validate(settings: dict[str, Any], origin: str, overridden: Sequence[str]) -> Config:
    refuse_keys(str(settings))
    fill_empty_sections(settings, Config)
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        from orthopanel.config.messages import explain

        lines = []
        for key, message in explain(error, settings, Config):
            is_set = _is_overridden(key, overridden) or any(o.startswith(f"{key}.") for o in overridden)
            lines.append(f"{origin}{' with --set' if is_set else ''}: {message}")
        raise ConfigError("\n".join(lines)) from None
