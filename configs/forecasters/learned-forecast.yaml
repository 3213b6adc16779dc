# The shipped Forecaster: python train/remake.py learned-forecast
# UMa is left out, so that it can serve as a test.
version: 1
steps: 2100
batch_size: 2
learning_rate: 0.01
validate_every: 700
channels: umi
snr_db: [0, 35]
link: {sounding: beams, soundings: 32, interval_ms: 0.5, age_ms: 0.5, speed_kmh: [0, 40]}
mixture:
  # Behind held beams
  - {weight: 6, drops: 128}
  - {weight: 3, drops: 48, link: {speed_kmh: [0, 6]}}
  - {weight: 1, drops: 16, link: {speed_kmh: 0, soundings: 24, sweeps: 2}}
  - {weight: 2, drops: 32, link: {soundings: 8, interval_ms: 2, age_ms: 2, speed_kmh: [0, 12], subcarriers: 24, sweeps: 4}}
  - weight: 2
    drops: 48
    system: {users: 3, tx_antennas: 16, tx_chains: 6, rx_antennas: 4}
    link: {soundings: 16, age_ms: 1, speed_kmh: [0, 25], subcarriers: 24, sweeps: 4}
  - weight: 1
    drops: 32
    system: {users: 4, tx_antennas: 8, tx_chains: 4, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {soundings: 20, age_ms: 0.75, speed_kmh: [0, 30], subcarriers: 12, sweeps: 4}
  # The whole channel
  - {weight: 2, drops: 32, snr_db: [5, 45], link: {sounding: sweep, soundings: 8, interval_ms: 2, age_ms: 2, speed_kmh: [0, 12], subcarriers: 24}}
  - {weight: 1, drops: 24, snr_db: [5, 40], system: {users: 2}, link: {sounding: sweep, subcarriers: 24}}
  - weight: 1
    drops: 32
    snr_db: [5, 60]
    system: {users: 3, tx_antennas: 8, tx_chains: 6, rx_antennas: 2}
    link: {sounding: sweep, soundings: 3, speed_kmh: [0, 20], subcarriers: 12}
  - weight: 1
    drops: 32
    snr_db: [5, 45]
    system: {users: 3, tx_antennas: 8, tx_chains: 6, rx_antennas: 2}
    link: {sounding: sweep, soundings: 10, age_ms: 0, subcarriers: 12}
  # Our own models, which have fewer paths
  - weight: 1
    drops: 64
    snr_db: [5, 70]
    channels: {model: ray, sector_deg: 60}
    system: {users: 3, tx_antennas: 16, tx_chains: 6, rx_antennas: 4}
    link: {sounding: sweep, soundings: 12, age_ms: 2.5, speed_kmh: [0, 15], subcarriers: 2}
  - weight: 1
    drops: 64
    snr_db: [0, 70]
    channels: {model: cluster}
    system: {users: 4, tx_antennas: 4, tx_chains: 4, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {sounding: sweep, soundings: 6, speed_kmh: [0, 30], subcarriers: 2}
  # So few entries that a spectrum is easily overfitted, with users too fast for their soundings among them
  - weight: 1.5
    drops: 1024
    batch_size: 32
    snr_db: [0, 60]
    channels: {model: ray, sector_deg: 60, clusters: 8}
    system: {users: 1, tx_antennas: 1, tx_chains: 1, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {sounding: sweep, soundings: 32, speed_kmh: [0, 100], subcarriers: 2}
  - weight: 1
    drops: 512
    batch_size: 16
    snr_db: [0, 70]
    channels: {model: ray, sector_deg: 60, clusters: 6, k_factor_db: [0, 20], los_share: 0.5}
    system: {users: 2, tx_antennas: 2, tx_chains: 2, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {sounding: sweep, soundings: 12, age_ms: 1.5, speed_kmh: [0, 45], subcarriers: 2}
  # A strong line of sight
  - weight: 1.5
    drops: 256
    batch_size: 6
    snr_db: [-5, 50]
    channels: {model: ray, sector_deg: 60, clusters: 6, k_factor_db: [5, 35]}
    system: {users: 2, tx_antennas: 8, tx_chains: 2, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {sounding: sweep, soundings: 28, speed_kmh: [0, 20], subcarriers: 4}
  - weight: 1
    drops: 128
    batch_size: 4
    snr_db: [10, 90]
    channels: {model: ray, sector_deg: 60, clusters: 6, k_factor_db: [5, 30]}
    system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}
    link: {sounding: sweep, soundings: 4, speed_kmh: [0, 40], subcarriers: 2}
  # Denoising alone
  - weight: 1
    drops: 256
    batch_size: 6
    snr_db: [0, 60]
    channels: {model: cluster, sector_deg: 60, clusters: 6}
    system: {users: 2, tx_antennas: 4, tx_chains: 2, rx_antennas: 1, rx_chains: 1, streams: 1}
    link: {sounding: sweep, soundings: 24, age_ms: 0, speed_kmh: [0, 12], subcarriers: 2}
