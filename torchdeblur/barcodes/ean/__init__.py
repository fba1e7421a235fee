"""EAN-13 and UPC-A: a profile across the bars, and the digits that explain it."""
