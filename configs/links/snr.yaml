# With ideal soundings, which are free: thp-torch simulate --config snr
version: 1
methods: [linear-accelerated, accelerated, unfolded-link, rzf, linear-digital]
channels: {model: umi}
snr_db: [0, 10, 20, 30]
drops: 96
tuning_drops: 32
