# Elasticities of counts, with the weeks without a sale kept in.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  aggregate:                  # the sample has no row for such a week, so add one
    columns:
      units: sum(units)
      price: mean(price)
    fill: {units: 0}
  derive:
    log_price: ln(price)
  lags:
    units: 1                  # enters as its logarithm, and a flag for zero
    log_price: 1

model:
  outcome: units              # the count itself
  outcome_link: log
  treatment: log_price
  heterogeneity: department
