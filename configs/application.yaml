# The paper's empirical application, on the teaching sample, at two levels of the tree.
# For three levels:
#   orthopanel run configs/application.yaml --set 'model.hierarchy=[department, category, type]' \
#     --set 'model.treatment_controls=["log_price_lag1:type"]' --output runs/application_types

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  categorical: [product, month]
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
  # The paper also has store and channel dummies. This sample is summed over both.
  controls: [product, month]
  unit_effects: none
  # The paper has four years. In this sample's one, no fold trains on the month that it holds out, and the
  # run warns of that. `controls: [product]` with `time_effects: true` gives each week an effect instead.
  time_effects: false
  treatment_controls: ["log_price_lag1:category"]   # the price equation only
  outcome_controls: [log_units_lag1]                # the sales equation only
  group_slopes: false

second_stage:
  penalty: cv

debias:
  method: ridge
