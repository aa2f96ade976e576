# The price elasticity of each department in the teaching sample.
#   orthopanel run configs/minimal.yaml

data:
  path: ../sample_data/grocery.parquet  # relative to this file
  unit: product
  time: week
  derive:                               # Polars SQL, one row at a time
    log_units: ln(units)
    log_price: ln(price)
  lags:                                 # last week's sales and price become controls
    log_units: 1
    log_price: 1

model:
  outcome: log_units
  treatment: log_price                  # log on log, so each effect is an elasticity
  heterogeneity: department             # one effect for each department
