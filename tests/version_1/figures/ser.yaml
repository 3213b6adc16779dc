figure: ser
methods: [bcd, zf]
system: {users: 2, tx_antennas: 6, tx_chains: 4, rx_antennas: 3}
snr_db: [10]
slots: 2
quick: {channels: 2, frames: 2}
