# The paper's empirical application, on the teaching sample, at two levels of the tree.
# For three levels:
#   orthopanel run configs/application.yaml --set 'model.hierarchy=[department, category, type]' \
#     --set 'model.treatment_controls=["log_price_lag1:type"]' --output runs/application_types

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
  hierarchy: [department, category]
  reference:                   # the left-out levels should be typical of their siblings
    department: Grocery
    category: Soft Drinks
  # The paper also has product and month dummies. Here a unit is a product, so the unit effects
  # stand for the first; and in a one-year sample, a held-out month is never seen in training.
  treatment_controls: ["log_price_lag1:category"]   # the price equation only
  outcome_controls: [log_units_lag1]                # the sales equation only
  group_slopes: false

second_stage:
  penalty: cv

debias:
  method: ridge
