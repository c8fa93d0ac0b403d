# The next four hours of a fleet, every hour, from its own measurements alone. The plants are listed in a table.
name: intraday

plants:
  - table: plants.csv

source:
  time: timestamp
  interval_label: ending
  power: {column: energy, unit: kWh}

task:
  every: 1h
  horizon: 4h
  resolution: 15min

search:
  families: [lightgbm, extra-trees, nbeats, icial, fno-bilstm-nam]
  method: pso
  budget: 30min
