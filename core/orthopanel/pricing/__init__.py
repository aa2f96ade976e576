"""From elasticities to prices.

At a price ratio r, units change by the factor r^ε, and profit by r^ε (rp − c) / (p − c).
"""
