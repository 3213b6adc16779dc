# The shipped LinkAdapter: thp-torch simulate --config adapter --fit-adapter link-adapter.safetensors
version: 1
methods: [unfolded-link, linear-accelerated]
channels:
  - {model: umi, weight: 8}
  - {model: umi, weight: 2, subcarriers: 24, system: {users: 2, tx_antennas: 16, tx_chains: 4, rx_antennas: 4}}
  - {model: umi, weight: 2, subcarriers: 12, system: {users: 3, tx_antennas: 8, tx_chains: 6, rx_antennas: 2}}
  - {model: umi, weight: 1, subcarriers: 24, system: {users: 6, tx_antennas: 16, tx_chains: 6, rx_antennas: 1, rx_chains: 1, streams: 1}}
link: {speed_kmh: [0, 11]}
snr_db: [0, 10, 20, 30]
drops: 1248
seed: 100
