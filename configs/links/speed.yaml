# Against the users' speed: thp-torch simulate --config speed
version: 1
methods: [linear-accelerated, accelerated, unfolded-link, sionna-rzf, linear-digital]
channels: {model: umi}
snr_db: 20
speed_kmh: [0, 6, 15, 30]
drops: 96
tuning_drops: 32
