# Two plants in China with measured weather and no position (Chen and Xu, Scientific Data 9:577, 2022).
name: stategrid

plants:
  - id: site1
    path: ${PVRAY_DATA}/stategrid/Solar station site 1 (Nominal capacity-50MW).xlsx
    capacity_kw: 50000
    timezone: Asia/Shanghai
  - id: site3
    path: ${PVRAY_DATA}/stategrid/Solar station site 3 (Nominal capacity-30MW).xlsx
    capacity_kw: 30000
    timezone: Asia/Shanghai

source:
  power: Power (MW)
  observed:
    poa_global: Total solar irradiance
    dni: Direct normal irradiance
    ghi: Global horizontal irradiance
    temp_air: Air temperature
    pressure: Atmosphere
    relative_humidity: Relative humidity

task:
  every: 1h
  horizon: 4h
