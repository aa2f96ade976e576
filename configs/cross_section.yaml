# One week of the sample as a cross-section: no unit, no time, random folds.
# Comparing different products cannot give an elasticity; this shows the settings only.

data:
  path: ../sample_data/grocery.parquet
  derive:
    log_units: ln(units)
    log_price: ln(price)
  where: week = 20

model:
  outcome: log_units
  treatment: log_price
  controls: [department]

folds:
  scheme: random   # the default without a time column
  seed: 0
  repeats: 3       # the spread between random splits enters the errors
