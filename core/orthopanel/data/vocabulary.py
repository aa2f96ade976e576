"""What a column's name suggests that it holds."""

import re
import unicodedata
from collections.abc import Set
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "date datetime timestamp time period week wk month quarter qtr year yr day hour wave t ds "
    "yearmonth yearweek yyyymm yyyyww yyyymmdd ym datum woche monat jahr fecha semana mes semaine mois annee"
)
# Dates of birth, days of the week and the like describe a row without placing it in time.
NOT_TIME = _set("birth born dob of since first last founded opened signup start entry cohort per lead launch")
# Dates that follow a sale.
AFTERWARDS = _set("ship shipped shipping delivery delivered due paid payment updated modified loaded expiry")

CODE = _set("id key code cd no nr num number nbr ref nummer")
DESCRIPTION = _set("name description desc descr descrip title label bezeichnung nombre nom libelle")
PRODUCT = _set(
    "product prod item sku upc ean gtin asin plu barcode article stock material part "
    "artikel produkt producto articulo produit"
)
OUTLET = _set("store shop outlet branch site location station restaurant filiale tienda magasin")
PLACE = OUTLET | _set("state county country region city market district zone channel chain")
BUYER = _set("customer cust client user household hh shopper member card kunde cliente")
RECEIPT = _set("invoice order transaction txn trans receipt basket ticket bill bon beleg rechnung factura")
IDENTIFIER = (CODE | PRODUCT | PLACE | BUYER) - {"stock", "part", "number", "num", "card", "member"} | _set(
    "unit brand firm company plant person individual entity fips gvkey permno school hospital"
)
ROW_NUMBER = _set("row rows rowname rownames rownum rowid index idx unnamed obs")

OUTCOME = _set("outcome y response")
QUANTITY = _set(
    "units quantity quantities qty quan q move volume demand sold pieces pcs "
    "menge anzahl absatz cantidad unidades quantite"
)
REVENUE = _set("revenue turnover spend dollars umsatz")
SALES = REVENUE | _set("sales ventas")
# What a line or a period came to in money, where a quantity stands beside it.
TOTAL = _set("total subtotal amount amt value betrag importe montant")
TREATMENT = _set("treatment treated treat")
PRICE = _set("price prices preis precio prix fare tariff")
COST = _set("cost costs cogs wholesale kosten coste cout")
CURRENCY = _set("currency currencies curr ccy wahrung waehrung devise moneda valuta")
# The number of items that a price is for.
PACK = _set("pack multiple mult multi multibuy bundle count per for case")
# These are conventional only beside a column called y.
TREATMENT_LETTERS = _set("d p")
# A price or quantity that belongs to something else, or to another time.
SECONDHAND = _set("competitor comp rival other others lag lagged prev previous last next forecast predicted")
# Words that leave a quantity or a price what it is.
PLAIN = _set("unit per each item avg average mean sell selling sale sales shelf paid usd eur gbp")
LOGARITHM = _set("log ln")
PROMOTION = _set("deal feat feature featured display promo promotion coupon advertised")
FLAG = PROMOTION | _set("promotions promoted promotional onpromotion flyer leaflet circular aktion")
# These move sales too, and no price moves them. Storms and wind are left out, since they may move supply.
HOLIDAY = _set("holiday holidays feiertag festivo ferie")
WEEKEND = _set("weekend weekday workday workingday dayofweek dow wochenende wochentag")
WEATHER = _set(
    "weather temperature temp tmax tmin tavg rain rainy rainfall precipitation precip prcp snow snowfall "
    "sunshine humidity wetter temperatur"
)
OCCASION = HOLIDAY | WEEKEND | WEATHER
ON_SALE = _set("sale onsale offer special discounted ad")
# The price without a promotion; the price paid; and one that may be blank except in a promotion.
BASE = _set(
    "base baseprice regular regularprice reg list listprice normal normalpreis full original orig standard "
    "compare was shelf everyday undiscounted msrp rrp srp mrp uvp"
)
PAID = _set("paid actual net final effective checkout selling sell")
OFFER = _set("promo promotion promotional sale offer special deal discount discounted reduced markdown")
# Beside a word for a promotion, these make it an amount and no flag.
MONEY = PRICE | SALES | QUANTITY | TOTAL | {"disc", "discount"}
RETURN = _set(
    "return returned returns refund refunded cancel canceled cancelled cancellation void voided "
    "storno retoure"
)

CATEGORY = _set(
    "department dept division category cat subcategory subcat segment subsegment class subclass family "
    "subfamily group subgroup commodity aisle sector industry kategorie warengruppe categoria categorie"
)
KIND = _set("type tier brand subbrand manufacturer marke marca")
# These describe a thing without sorting it among others that sell alike.
ATTRIBUTE = _set("size pack package weight length width height colour color uom oz ml kg count status sqft")
# These make a figure of a name that would be a code, as in `household_income`.
STATISTIC = _set("avg average mean median income population")

# Words that are also found run together with others, as in avgprice and lprice.
_STEMS = "price|volume|quantity|quan|sales|units|revenue|move|cost"
_PREFIXES = "avg|average|mean|total|tot|unit|net|log|ln"
_CODED = IDENTIFIER | TIME | PRODUCT | RECEIPT | CATEGORY
# A name that consists of these alone is split into them, as QUANTITYORDERED is.
_KNOWN = frozenset().union(
    *(_CODED, CODE, DESCRIPTION, QUANTITY, SALES, TOTAL, PRICE, COST, PLAIN, BASE, PAID, OFFER, FLAG),
    *(CURRENCY, OCCASION, KIND, SECONDHAND, AFTERWARDS, _set("ordered line gross size status pack retail")),
) - {"t", "q", "baseprice", "regularprice", "listprice"}
_LONGEST = max(map(len, _KNOWN))


@lru_cache(maxsize=4096)
def words(name: str) -> list[str]:
    """`Avg. Price`, `avgPrice` and `avgprice` all give avg, price."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()
    spaced = re.sub(rf"(?<![a-z])l({_STEMS})(?![a-z])", r"log \1", spaced)
    spaced = re.sub(rf"(?<![a-z])({_PREFIXES})({_STEMS})", r"\1 \2", spaced)
    spaced = _split_after(_CODED, r"(?<![a-z])([a-z]{2,}?)(id|code|nummer|no|nr|name|date)(?![a-z])", spaced)
    spaced = _split_after(CATEGORY, r"(?<![a-z])([a-z]+)(\d)(?![a-z\d])", spaced)
    return [part for word in re.findall(r"[^\W_]+", spaced) for part in _parts(word) or [word]]


def _parts(word: str) -> list[str] | None:
    """The known words that `word` is made of, as quantity and ordered; or None."""
    if word in _KNOWN:
        return [word]
    for end in range(min(len(word) - 2, _LONGEST), 2, -1):
        if word[:end] in _KNOWN and (rest := _parts(word[end:])):
            return [word[:end], *rest]
    return None


def is_called(name: str, vocabulary: Set[str]) -> bool:
    """A single letter counts only as the whole name, or after log."""
    found = words(name)
    alone = len(found) == 1 or found[:-1] in (["log"], ["ln"])
    return any(word in vocabulary and (len(word) > 1 or alone) for word in found)


def _split_after(stems: frozenset[str], pattern: str, text: str) -> str:
    """Puts a space between the pattern's two groups, where the first is one of `stems`."""
    return re.sub(pattern, lambda match: f"{match[1]} {match[2]}" if match[1] in stems else match[0], text)
