"""The names of the months in English, German, French, Spanish, Italian, Portuguese and Dutch."""

import unicodedata
from functools import cache

_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


@cache
def month_number(word: str) -> int | None:
    """The month that a lower-case name, or its first three or more letters, stands for."""
    bare = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    fitting = [
        number
        for number, names in enumerate(_NAMES, 1)
        if len(bare) >= 3 and any(name.startswith(bare) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else None
