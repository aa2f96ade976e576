# Folds of whole units, for panels with many units and few periods. With two or three
# periods they are the default.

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
  where: week <= 8

model:
  outcome: log_units
  treatment: log_price

folds:
  scheme: unit

inference:
  cluster: unit
