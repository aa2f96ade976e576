"""`orthopanel schema`."""

import json

from orthopanel_cli.streams import print_document


def schema() -> None:
    """Print the config's JSON Schema, for editors.

    \b
    Example:
      orthopanel schema > orthopanel.schema.json
    Then start a config with:
      # yaml-language-server: $schema=orthopanel.schema.json
    """
    from orthopanel.config.models import Config

    document = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Config.model_json_schema()}
    print_document(json.dumps(document, indent=2) + "\n")
