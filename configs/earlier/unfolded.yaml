# `unfolded` as release 0.1 shipped it. A run that began under it goes on under it.
version: 1
network: {layers: 13, iteration: accelerated}
loss: mse
steps: 1200
batch_size: 48
learning_rate: 0.07
snr_db: [-2, 32]
error_std: [0, 0.2]
# Each step draws one of these, by weight. Sizes left out are the paper's.
scenarios:
  - {model: ray, weight: 6}
  - {model: cluster, weight: 2}
  - {model: rayleigh}
  - {model: cluster, near_far_db: 25, weight: 2}
  - {model: ray, system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}}
  - {model: cluster, system: {users: 8, tx_antennas: 64, rx_antennas: 1, rx_chains: 1, streams: 1}}
