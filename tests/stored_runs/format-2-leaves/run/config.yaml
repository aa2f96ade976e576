data:
  path: panel.parquet
  unit: [item]
  time: week
  join: []
  aggregate: null
  labels: {}
  derive:
    p: ln(price)
    y: ln(units)
  others_mean: {}
  lags:
    y: [1]
  unit_means: []
  where: null
  categorical: []
  weight: null
  read:
    format: auto
    encoding: auto
    separator: auto
    quote: '"'
    decimal: auto
    thousands: auto
    header_row: auto
    footer_rows: auto
    missing: []
    text: []
    trim: true
    sheet: null
    date_cells: auto
    object: null
    value_labels: true
  calendar:
    step: auto
    format: auto
    order: auto
model:
  outcome: y
  treatment: [p]
  heterogeneity: []
  hierarchy: [category, item]
  reference: {}
  controls: []
  treatment_controls: []
  outcome_controls: []
  unit_effects: local
  window: all
  local_trends: false
  group_history: true
  time_effects: false
  group_slopes: auto
  instruments: []
  horizons: 1
  outcome_link: identity
folds:
  scheme: nlo
  count: 4
  repeats: 1
  seed: 0
first_stage:
  penalty: plugin
  refit: true
  standardize: true
  penalize_all: false
  learner: lasso
  params: {}
  treatment_link: identity
  linear_part: auto
second_stage:
  penalty: plugin
  refit: true
  standardize: true
  penalize_all: false
  estimator: lasso
debias:
  method: clime
  penalty: auto
  symmetrize: false
  rescale: true
  standardize: true
inference:
  level: 0.95
  cluster: time
  small_sample: true
  time_dependence: true
  average_by: null
  draws: 200
  seed: 0
  contrasts: {}
  sensitivity:
    outcome_share: 0.03
    treatment_share: 0.03
    correlation: 1.0
execution:
  backend: local
  memory_limit: auto
  threads: auto
  scheduler: null
  partition_rows: auto
report: false
output: run
