# Own-price and cross-price elasticities. A product's rivals are the others in its category.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
  others_mean:
    log_price: [category]   # adds log_price_others; a product alone in a week is dropped and counted
  lags:
    log_units: 1
    log_price: 1
    log_price_others: 1
  where: department IN ('Grocery', 'Produce', 'Meat-Pckgd')

model:
  outcome: log_units
  treatment: [log_price, log_price_others]
  heterogeneity: department   # both elasticities may differ by department

inference:
  cluster: [category]         # rivals share shocks, so markets are the clusters
