# The shipped `unfolded`: accelerated layers with their controller, trained for MSE.
version: 1
network: {layers: 13, controller: true}
loss: mse
steps: 4000
validate_every: 500
batch_size: 96
learning_rate: 0.06
clip: 0.3
snr_db: [-10, 40]
error_std: [0, 0.2]
# Each step draws one of these, by weight. Sizes left out are the paper's.
scenarios:
  - {model: ray, weight: 8, exact_csi: 0.15}
  - {model: cluster, weight: 1.5, exact_csi: 0.2}
  - {model: rayleigh, weight: 0.5}
  - {model: cluster, near_far_db: 30, weight: 1.5, exact_csi: 0.2}
  - {model: ray, twins: 0.8, weight: 1, exact_csi: 0.3}
  # Most users have a line of sight: on linear arrays, and on panels with paths far apart or close together.
  - {model: ray, weight: 1.5, exact_csi: 0.35, sector_deg: 60, k_factor_db: [0, 25], los_share: 0.7}
  - {model: ray, weight: 4, exact_csi: 0.35, sector_deg: 60, k_factor_db: [0, 25], los_share: 0.6, tx_rows: 4, rx_rows: 2}
  - {model: ray, weight: 3, exact_csi: 0.35, sector_deg: 50, k_factor_db: [3, 25], los_share: 0.8, tx_rows: 4, rx_rows: 2,
     spread_deg: 3, elevation_deg: 4, clusters: 4, twins: 0.1}
  - {model: ray, weight: 0.5, exact_csi: 0.3, sector_deg: 60, k_factor_db: [0, 20], los_share: 0.6, subcarriers: 4, spacing_hz: 5e6}
  - {model: ray, weight: 1, exact_csi: 0.2, system: {connection: blocks}}
  - {model: ray, weight: 0.7, exact_csi: 0.3, system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}}
  - {model: cluster, weight: 1, exact_csi: 0.3, sector_deg: 12, system: {users: 8, tx_antennas: 32, rx_antennas: 1, rx_chains: 1, streams: 1}}
