# A treatment dictionary given as plain columns: the paper's general D. Each column is
# residualised on its own, so it need not be a product of price and a control.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
    log_price_low: least(log_price, 0)       # the elasticity below one dollar
    log_price_high: greatest(log_price, 0)   # and above it
  lags:
    log_units: 1
    log_price_low: 1
    log_price_high: 1

model:
  outcome: log_units
  treatment: [log_price_low, log_price_high]
