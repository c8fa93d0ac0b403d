# As ausgrid.yaml, with all 300 homes.
name: ausgrid-300

plants:
  - {table: "${PVRAY_DATA}/ausgrid/plants.csv", path: "${PVRAY_DATA}/ausgrid/energy_kwh.parquet", timezone: Australia/Sydney}

source:
  time: time
  interval_label: ending
  power: {column: "{id}", unit: kWh, counter: false}

task:
  every: 1h
  horizon: 4h
  test_from: 2013-04-01T00:00:00Z
  neighbours: true

training: {plants: all}
