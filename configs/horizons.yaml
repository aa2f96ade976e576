# What a price change does to sales over the next four weeks, if it is undone and if it stays.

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

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department
  horizons: 4                 # see: orthopanel show runs/horizons --table responses
