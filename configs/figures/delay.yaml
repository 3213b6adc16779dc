# SER against the delay of the full channel.
version: 1
figure: delay
snr_db: [20]
delay_ms: [0, 0.5, 1, 1.5, 2, 3, 4, 5]
doppler_hz: 10
receivers: [designed, adapted]
methods: [two-timescale, bcd, digital, unfolded]
full: {channels: 100, frames: 1000}
quick: {channels: 16, frames: 100}
