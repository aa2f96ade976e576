"""One kind of chart in each module. Numbers go in, SVG text comes out."""
