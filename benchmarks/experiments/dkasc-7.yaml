# Site 7 of the Desert Knowledge Australia Solar Centre in Alice Springs: hourly, with measured weather.
name: dkasc-7

plants:
  - id: site7
    path: ${PVRAY_DATA}/dkasc/pv_7-First-Solar_2019_2023.csv
    capacity_kw: 7.0
    latitude: -23.76
    longitude: 133.87
    timezone: Australia/Darwin

source:
  interval_label: beginning
  power: {column: Active_Power, unit: kW}
  observed:
    ghi: Global_Horizontal_Radiation
    dhi: Diffuse_Horizontal_Radiation
    temp_air: Weather_Temperature_Celsius
    relative_humidity: Weather_Relative_Humidity

task:
  every: 6h
  horizon: 24h
