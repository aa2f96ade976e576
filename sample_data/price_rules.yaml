# Made-up rules for the teaching sample, for: orthopanel price --rules

objective: profit     # or revenue
max_change: 0.1       # of today's price
stay_in_range: true   # within the prices that the fit has seen for the group
require: certain      # move only if it gains over the whole interval; or: expected
min_margin: 0.05      # (price - cost) / price
endings: [0.09, 0.19, 0.29, 0.39, 0.49, 0.59, 0.69, 0.79, 0.89, 0.99]
# same_price: [product, zone]   # rows that agree in these columns get one price
