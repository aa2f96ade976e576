# Elasticities down the product tree. Each node's coefficient is its difference from the
# largest of its siblings, so the Lasso pools the siblings that behave alike.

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
  # From the top down. `type` can be a third level, but many types are one product whose price
  # hardly moves, and their noise then dominates the averages above them.
  hierarchy: [department, category]

inference:
  contrasts:   # weighted sums of effects, each with its own interval
    grocery_minus_produce:
      effects: {department=Grocery: 1, department=Produce: -1}
