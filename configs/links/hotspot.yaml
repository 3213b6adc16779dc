# All users within 10 m, in line of sight: thp-torch simulate --config hotspot
version: 1
methods: [linear-accelerated, accelerated, unfolded-link, sionna-rzf, linear-digital]
channels: {model: umi, hotspot_m: 10}
snr_db: [0, 10, 20, 30]
drops: 96
tuning_drops: 32
