# The shipped LinkAdapter for held beams:
# thp-torch simulate --config adapter-beams --fit-adapter link-adapter-beams.safetensors
version: 1
methods: [unfolded-link]
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 0.5, age_ms: 0.5, speed_kmh: [0, 18]}
snr_db: [0, 10, 20, 30]
drops: 416
seed: 100
