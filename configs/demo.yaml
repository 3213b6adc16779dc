# A small network for planar arrays and users with a line of sight, where untrained layers are far from the best.
version: 1
network: {layers: 4, controller: true}
steps: 600
validate_every: 100
learning_rate: 0.08
snr_db: [5, 35]
error_std: 0
scenarios:
  - {model: ray, tx_rows: 4, rx_rows: 2, sector_deg: 40, k_factor_db: 15}
