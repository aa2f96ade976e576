"""What a column's name suggests that it holds."""

import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "date datetime timestamp time period week wk month quarter qtr year yr day hour wave t ds "
    "yearmonth yearweek yyyymm yyyyww yyyymmdd ym datum woche monat jahr fecha semana mes semaine mois annee"
)
# Dates of birth, days of the week and the like describe a row without placing it in time.
NOT_TIME = _set("birth born dob of since first last founded opened signup start entry cohort per lead")
IDENTIFIER = _set(
    "id key code no nr unit store shop outlet product item sku upc ean article brand firm company plant "
    "customer client user household hh person individual state county country region city market "
    "district channel site location entity fips gvkey permno school hospital filiale artikel"
)
OUTCOME = _set("outcome y response")
QUANTITY = _set("units quantity qty q move volume demand sold menge absatz cantidad quantite")
SALES = _set("sales revenue turnover umsatz ventas")
TREATMENT = _set("treatment treated treat")
PRICE = _set("price preis precio prix fare tariff")
# These are conventional only beside a column called y.
TREATMENT_LETTERS = _set("d p")
# A price or quantity that belongs to something else, or to another time.
SECONDHAND = _set("competitor comp rival other others lag lagged prev previous last next forecast predicted")
LOGARITHM = _set("log ln")
PROMOTION = _set("deal feat feature featured display promo promotion coupon advertised holiday")
GROUP = _set("department dept category segment group brand type product family class tier region")
# Words that are also found run together with others, as in avgprice.
_STEMS = ("price", "volume", "quantity", "sales", "units", "revenue", "move")
_PREFIXES = "avg|average|mean|total|tot|unit|net|log|ln"


def words(name: str) -> list[str]:
    """`Avg. Price`, `avgPrice` and `avgprice` all give avg, price."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()
    spaced = re.sub(rf"(?<![a-z])({_PREFIXES})({'|'.join(_STEMS)})", r"\1 \2", spaced)
    spaced = re.sub(r"(?<![a-z])([a-z]+)id(?![a-z])", _split_identifier, spaced)
    return re.findall(r"[^\W_]+", spaced)


def _split_identifier(match: re.Match[str]) -> str:
    return f"{match[1]} id" if match[1] in IDENTIFIER | TIME else match[0]
