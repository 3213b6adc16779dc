network: {layers: 2}
steps: 6
validate_every: 2
batch_size: 4
scenarios: [{model: umi, system: {users: 2, tx_antennas: 6, tx_chains: 4, rx_antennas: 3}}]
