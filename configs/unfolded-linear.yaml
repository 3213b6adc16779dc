# The shipped `unfolded-linear`: accelerated layers with their controller, trained for the MSE without feedback.
version: 1
network: {layers: 20, controller: true}
loss: mse
feedback: false
steps: 2400
validate_every: 400
batch_size: 64
learning_rate: 0.06
clip: 0.3
snr_db: [0, 40]
error_std: [0, 0.2]
# Each step draws one of these, by weight. A linear design is hardest to find with exact CSI, so that is common here.
scenarios:
  - {model: ray, weight: 4, exact_csi: 0.5}
  - {model: cluster, weight: 1, exact_csi: 0.5}
  - {model: cluster, near_far_db: 30, weight: 1, exact_csi: 0.3}
  - {model: ray, twins: 0.8, weight: 1, exact_csi: 0.5}
  - {model: ray, weight: 1, exact_csi: 0.6, sector_deg: 60, k_factor_db: [0, 25], los_share: 0.7}
  - {model: ray, weight: 5, exact_csi: 0.6, sector_deg: 60, k_factor_db: [0, 25], los_share: 0.6, tx_rows: 4, rx_rows: 2}
  - {model: ray, weight: 4, exact_csi: 0.6, sector_deg: 50, k_factor_db: [3, 25], los_share: 0.8, tx_rows: 4, rx_rows: 2,
     spread_deg: 3, elevation_deg: 4, clusters: 4, twins: 0.1}
  - {model: ray, weight: 0.7, exact_csi: 0.3, system: {connection: blocks}}
  - {model: ray, weight: 0.7, exact_csi: 0.5, system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}}
  - {model: cluster, weight: 0.7, exact_csi: 0.5, system: {users: 8, tx_antennas: 32, rx_antennas: 1, rx_chains: 1, streams: 1}}
