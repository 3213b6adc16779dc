# The shipped LinkAdapter: thp-torch simulate --config adapter --fit-adapter link-adapter.safetensors
version: 1
methods: [unfolded-link, linear-accelerated]
channels: {model: umi}
link: {speed_kmh: [0, 12]}
snr_db: [0, 10, 20, 30]
drops: 768
seed: 100
