# A demand curve that bends: price and its square are two base treatments, each residualised.
# The elasticity at log price x is the first effect plus 2x times the second.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
    log_price_squared: log_price * log_price
  lags:
    log_units: 1
    log_price: 1
    log_price_squared: 1    # the square's own past helps to predict it

model:
  outcome: log_units
  treatment: [log_price, log_price_squared]
