# Site 1A of the Desert Knowledge Australia Solar Centre in Alice Springs: a tracker, at 5 minutes, without nights.
name: dkasc-1a

plants:
  - id: site1a
    path: ${PVRAY_DATA}/dkasc/site1A_5min_2013_dataset.csv
    capacity_kw: 10.5
    latitude: -23.76
    longitude: 133.87
    timezone: Australia/Darwin

source:
  power: {column: Power, unit: kW}
  observed: {ghi: GHI, dhi: DHI, temp_air: Temp, relative_humidity: Humidity, wind_speed: Wind_speed}

task:
  every: 30min
  horizon: 1h
