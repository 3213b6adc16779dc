# The shipped `unfolded-link`: trained on what the true channel delivers to a design from a forecast.
version: 1
init: unfolded-rate
network: {layers: 10, controller: true}  # the shape of that network
loss: throughput
feedback: auto
rx_subband: 48
receivers: adapted
ageing: {age_ms: 2, forecast: true, doppler_hz: 110}
steps: 1200
validate_every: 200
batch_size: 96
learning_rate: 0.03
layer_weight: 0
snr_db: [0, 38]
error_std: [0.03, 0.12]
# Each step draws one of these, by weight. Eight subcarriers stand for the 48 of a subband, and span as many hertz.
scenarios:
  - {model: ray, weight: 2, subcarriers: 8, spacing_hz: 720e3}
  - {model: ray, weight: 5, subcarriers: 8, spacing_hz: 720e3, sector_deg: 60, k_factor_db: [0, 25], los_share: 0.5,
     tx_rows: 4, rx_rows: 2}
  - {model: ray, weight: 2, subcarriers: 8, spacing_hz: 720e3, sector_deg: 50, k_factor_db: [3, 25], los_share: 0.8,
     tx_rows: 4, rx_rows: 2, spread_deg: 3, elevation_deg: 4, clusters: 4, twins: 0.1}
  - {model: ray, weight: 1, subcarriers: 8, spacing_hz: 720e3, system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}}
