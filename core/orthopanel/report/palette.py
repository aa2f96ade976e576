"""Colours that stay apart under the common kinds of colour blindness."""

INK = "#1c2733"
MUTED = "#5a6673"
GRID = "#e4e8ec"
GREY = "#c4cad1"
BLUE = "#1f5f99"
PALE_BLUE = "#c9dcee"
MID_BLUE = "#8db4d8"
ORANGE = "#c4510a"
GREEN = "#117733"
MID_ORANGE = "#e6a06e"
PALE_ORANGE = "#f6d7bf"
# Paul Tol's muted scheme.
CATEGORIES = (
    "#332288",
    "#88ccee",
    "#117733",
    "#ddcc77",
    "#cc6677",
    "#44aa99",
    "#882255",
    "#999933",
    "#aa4499",
)
