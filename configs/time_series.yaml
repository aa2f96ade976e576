# One product's series: time folds with N = 1. A file with one series needs neither
# data.unit nor data.where.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
  lags:
    log_units: 1
    log_price: 1
  where: product = 995242

model:
  outcome: log_units
  treatment: log_price
