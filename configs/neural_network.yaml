# A neural network predicts price and sales, on standardised columns.
# Needs an extra: pip install 'orthopanel[ml]'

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
  where: department IN ('Produce', 'Meat')   # a small part, since this learner is slower

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department

folds:
  count: 6

first_stage:
  learner: neural_network
  params: {hidden_layer_sizes: [32]}   # any parameter of scikit-learn's estimator
